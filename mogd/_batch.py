"""What the calls of one step have gathered. Dropping it leaves no trace in the optimizer."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mogd import _grad_fields
from mogd._average import Average
from mogd._columns import Measurement
from mogd._jacobian import Jacobian
from mogd._tensors import to_host
from mogd._weights import Plan


def tally(
    n: int,
    numbers: dict[int, float],
    live: list[int],
    values: list[Tensor | float] | None,
    flags: tuple[bool, bool],
    device: torch.device,
) -> np.ndarray:
    """One call's numbers in a form that can be averaged over ranks: rows as in `Batch.of`."""
    rows = [[0.0] * n for _ in range(5)] + [[float(x)] * n for x in (values is not None, *flags)]
    for j, number in numbers.items():
        rows[0][j], rows[1][j] = 1.0, number
    for j in live:
        rows[2][j] = 1.0
    if values is not None:
        fetched = iter(to_host([[x for x in values if isinstance(x, Tensor)]], device)[0])
        for j, value in enumerate(values):
            number = next(fetched) if isinstance(value, Tensor) else value
            rows[3][j], rows[4][j] = (1.0, number) if np.isfinite(number) else (0.0, 0.0)
    return np.array(rows)


@dataclass
class Batch:
    """One call, or the sum of several. Each array has an entry for each objective."""

    calls: np.ndarray  # in how many calls there was a loss
    totals: np.ndarray  # the sum of those losses
    live: np.ndarray  # whether one of them had a graph
    value_counts: np.ndarray
    value_totals: np.ndarray
    shares: np.ndarray  # one over the share of the ranks that had a loss, in a single call
    has_values: bool
    follows: bool  # whether the earlier calls' gradients are still in .grad
    plain: bool  # whether no rank's graph needs a real backward pass
    adds_up: bool  # the losses of `backward` are parts of a sum, those of `combine` are samples
    passes: np.ndarray  # in how many calls the gradient was measured
    jumped: np.ndarray
    jacobian: Jacobian | None = None
    waits: bool = False  # the weights need this call's own gradients
    restarts: np.ndarray | None = None  # the objectives whose loss and gradient have a new scale
    measurement: Measurement | None = None  # of the Jacobian as it is now
    average: Average | None = None  # with a measurement of this step in it
    plan: Plan | None = None
    reweighs: bool = False  # .grad follows the whole Jacobian, so a later call can weigh it anew
    scale: float = 1.0  # a GradScaler's, if the optimizer was told of it
    version: int | None = -1  # of .grad after the last pass: None before any, -1 if unknown
    unsent: bool = False  # .grad is not yet the same on all ranks
    finite: bool | None = None  # None until .grad has been looked at
    norm: float = 0.0  # of .grad at that time, without a GradScaler's scale
    reported: bool = False
    approved: bool = False  # the base optimizer may step

    @classmethod
    def of(cls, tallies: np.ndarray, *, adds_up: bool) -> "Batch":
        """From the ranks' mean `tally`. A rank without a loss does not dilute the others' mean."""
        given, losses, live, counts, values = tallies[:5]
        has_values, follows, odd = (x > 0 for x in tallies[5:, 0].tolist())
        calls, none = np.sign(given), np.zeros(len(given))
        shares = 1 / (given + (1 - calls))
        numbers = calls, losses * shares, live > 0, counts, values, shares
        return cls(*numbers, has_values, follows, not odd, adds_up, none, none > 0)

    def merged(self, later: "Batch") -> "Batch":
        """This batch, with a later call added."""
        self.calls, self.totals = self.calls + later.calls, self.totals + later.totals
        self.value_counts = self.value_counts + later.value_counts
        self.value_totals = self.value_totals + later.value_totals
        self.live, self.jumped = self.live | later.live, self.jumped | later.jumped
        self.has_values |= later.has_values
        self.passes = self.passes + later.passes
        if self.jacobian is None:
            self.jacobian = later.jacobian
        elif later.jacobian is not None:
            self.jacobian.merge(later.jacobian)
        self.average, self.plan = later.average or self.average, later.plan
        self.measurement, self.finite, self.version = None, None, later.version
        self.reported |= later.reported
        self.reweighs &= later.reweighs
        self.restarts = None
        return self

    @property
    def means(self) -> np.ndarray:
        """The losses of an average call."""
        return self.totals / np.maximum(self.calls, 1)

    @property
    def factors(self) -> np.ndarray:
        """From the Jacobian to the gradients of the step. Zero where none was measured."""
        calls = self.calls if self.adds_up else 1.0
        return np.sign(self.passes) * calls / np.maximum(self.passes, 1)

    def survives(self, params: Collection[Tensor]) -> bool:
        """Whether its gradient is still there, and no ``model.zero_grad()`` has come since."""
        if self.version is None or not self.live.any():
            return True
        untouched = _grad_fields.any_set(params) and self.version == _grad_fields.version(params)
        return untouched or _grad_fields.any_nonzero(params)

    def values(self, *, measured: bool) -> np.ndarray:
        """The step's measured values, or else its losses. NaN is no news."""
        counts, totals = (self.value_counts, self.value_totals)
        if not measured:
            counts, totals = np.sign(self.calls) if self.adds_up else self.calls, self.totals
        return totals / np.where(counts > 0, counts, np.nan)
