"""From the averaged Gramian to the coefficient of each gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mogd._average import Average
from mogd._min_norm import solve

Weighting = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Plan:
    """How to combine the gradients of the ``present`` objectives."""

    present: np.ndarray
    weights: np.ndarray
    scales: np.ndarray  # what each gradient is divided by
    heads: np.ndarray  # each objective's coefficient at its head

    @property
    def shared(self) -> np.ndarray:
        """Each objective's coefficient at the shared parameters."""
        return self.weights / self.scales


def make_plan(
    average: Average,
    present: np.ndarray,
    bonus: np.ndarray | None,
    *,
    normalize: bool,
    solver: str,
    weighting: Weighting | None,
) -> Plan:
    """Weigh the present objectives by their averaged gradients."""
    squares = average.gramian.diagonal()
    scales = head_scales = np.ones_like(squares)
    if normalize:
        # The floor bounds the step when an average passes through zero and its gradient does not.
        floored = np.maximum(squares, average.floors)
        scales, head_scales = _root(floored), _root(np.maximum(floored, average.heads))

    # An objective that lives in its head alone has no say about the shared parameters.
    voting = present & ((squares > 0) | (average.heads == 0))
    weights = np.zeros_like(squares)
    if not voting.any():
        weights[present] = 1 / max(present.sum(), 1)
        return Plan(present, weights, head_scales, 1 / head_scales)

    gramian = average.gramian / scales / scales[:, None]
    if not voting.all():
        gramian = gramian[np.ix_(voting, voting)]
    if weighting is not None:
        weights[voting] = _called(weighting, gramian)
    else:
        linear = None
        if bonus is not None and bonus.any() and gramian.diagonal().all():
            unit = 1.0 if normalize else np.exp(np.log(gramian.diagonal()).mean())
            linear = unit * bonus[voting]
        weights[voting] = solve(gramian, linear, solver)
    if normalize and bonus is not None:
        scales = _root(average.signal_squares(floored))
    return Plan(present, weights, scales, 1 / head_scales)


def _root(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _called(weighting: Weighting, gramian: np.ndarray) -> np.ndarray:
    result = weighting(torch.from_numpy(gramian))
    weights = torch.as_tensor(result, dtype=torch.float64, device="cpu").detach().numpy()
    if weights.shape != (len(gramian),) or not np.isfinite(weights).all():
        raise ValueError(
            f"weighting returned {result!r} for a Gramian of shape {gramian.shape}. It must "
            f"return {len(gramian)} finite weights."
        )
    return weights
