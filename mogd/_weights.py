"""From the averaged gradients to the coefficient of each gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mogd._average import Average
from mogd._min_norm import solve
from mogd._progress import share

Weighting = Callable[[Tensor], Tensor]

# The root mean square of a normalised direction's norm, if all gradients agree. Clipping at the
# usual 1.0 then catches outliers, and no ordinary step.
OUTPUT_NORM = 0.5
# The first gradients change too fast for standing coefficients, and Adam would remember their
# spikes. So the direction starts this many times shorter, and grows to its size over so many steps.
_EASE, _EASE_STEPS = 3.0, 400
_LEAST_SAY = 0.1  # of its weight, that a converged objective keeps
_HEAD_FLOOR = 0.25  # of an equal share: a head trains at least as if its objective had that weight


@dataclass(frozen=True)
class Plan:
    """How to combine the gradients of the ``present`` objectives."""

    present: np.ndarray
    weights: np.ndarray
    scales: np.ndarray  # what each gradient is divided by
    head_weights: np.ndarray  # in place of the weights, at each objective's head

    @cached_property
    def shared(self) -> np.ndarray:
        """Each objective's coefficient at the shared parameters."""
        return self.weights / self.scales

    @cached_property
    def heads(self) -> np.ndarray:
        """Each objective's coefficient at its head. It is `shared` itself if they are equal."""
        same = np.array_equal(self.head_weights, self.weights)
        return self.shared if same else self.head_weights / self.scales

    def eased(self, steps: int) -> "Plan":
        """The plan as it is used after so many steps."""
        if steps >= _EASE_STEPS:
            return self
        return replace(self, scales=self.scales * _EASE ** (1 - steps / _EASE_STEPS))

    def among(self, live: np.ndarray) -> "Plan":
        """The same coefficients for the objectives that had a loss, and zero for the others."""
        if (live >= self.present).all():
            return self
        total = (self.weights * live).sum() or 1.0
        weights, heads = (x * live / total for x in (self.weights, self.head_weights))
        return Plan(self.present & live, weights, self.scales / total, heads)


def min_norm(
    average: Average,
    free: np.ndarray,
    bonus: np.ndarray | None,
    *,
    normalize: bool,
    solver: str,
    weighting: Weighting | None,
) -> np.ndarray:
    """The weights of the free objectives, by their averaged gradients."""
    # An objective that lives in its head alone has no say about the shared parameters.
    voting = free & ((average.powers > 0) | (average.heads == 0))
    weights = free / max(free.sum(), 1)
    if not voting.any():
        return weights
    gramian = average.cosines if normalize else average.gramian
    gramian = gramian.copy() if voting.all() else gramian[np.ix_(voting, voting)]
    if weighting is not None:
        found = _called(weighting, gramian)
    elif bonus is not None and gramian.diagonal().all():
        unit = 1.0 if normalize else np.exp(np.log(gramian.diagonal()).mean())
        found = solve(gramian, unit * bonus[voting], solver)
    else:
        found = solve(gramian, None, solver)
    room = weights[voting].sum() if normalize and not voting[free].all() else 1.0
    weights *= normalize
    weights[voting] = room * found
    return weights


def make_plan(
    average: Average,
    present: np.ndarray,
    weights: np.ndarray,
    boosts: np.ndarray | None,
    multipliers: np.ndarray | None,
    *,
    normalize: bool,
    tempered: bool,
) -> Plan:
    """Add the guard's boosts and the limits' multipliers (NaN for no limit), and set the scales."""
    lengths = _root(np.where(average.powers > 0, average.powers, average.heads))
    tempers = _tempers(average, weights) if tempered and weights.any() else 1.0
    if boosts is not None and weights.any():
        weights = weights * np.exp(boosts)
        weights /= weights.sum()
    floors = present * (_HEAD_FLOOR / max(present.sum(), 1) if normalize else 1.0)
    head_weights = np.maximum(weights, floors) if normalize else floors
    if multipliers is not None:
        limited = ~np.isnan(multipliers)
        pushes = np.where(limited & present, multipliers, 0.0)
        if not normalize:
            pushes *= (np.abs(weights) @ lengths or lengths.min()) / lengths
        total = 1 + pushes.sum()
        weights = (weights + pushes) / total
        head_weights = np.where(limited, weights, head_weights / total if normalize else floors)
    if not normalize:
        return Plan(present, weights, np.ones_like(lengths), head_weights)

    # Long gradients at the heads lower all coefficients alike, which keeps the output's size.
    says = np.abs(weights)
    with_heads = np.abs(head_weights) * np.sqrt(average.heads) / lengths
    size = (
        np.hypot(says * (average.powers > 0), with_heads).sum() / says.sum() if says.any() else 1.0
    )
    return Plan(present, weights, tempers * lengths * ((size or 1.0) / OUTPUT_NORM), head_weights)


def _tempers(average: Average, weights: np.ndarray) -> np.ndarray:
    """Factors of the scales, by which an objective that has nearly converged gives way.

    Divided by its present length alone, a gradient counts for more the nearer its loss is to its
    minimum, and a stiff loss then pins the parameters there. So each scale moves halfway, in
    logarithms, toward the gradient's recent high. The direction keeps its size.
    """
    shrunk = np.maximum(share(average.powers, average.highs, 1.0) ** 0.25, _LEAST_SAY)
    return np.where(weights > 0, weights @ shrunk / weights.sum() / shrunk, 1.0)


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
