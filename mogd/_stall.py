"""The warning that one objective holds the others near their start."""

import warnings
from dataclasses import dataclass

import numpy as np

from mogd._average import Average
from mogd._progress import Progress, share

WINDOW = 100  # steps between two looks
_NEAR_START = 0.3  # a held objective has gained less than this share of its size...
_STILL = 0.02  # ...and less than this in the last window, beyond two standard errors...
_STEEP = 0.5  # ...while its gradient keeps this share of its longest: it has not converged
_NEARER = 5.0  # the culprit is this many times nearer to its minimum than any other
# What is left of the weighted unit gradients' square, as a share of that for unrelated ones. For
# two objectives these are cosines of -0.5 and -0.96. Each that a look is below counts a strike.
_CANCELLED = np.array([0.5, 0.04])
_STRIKES = 4  # a physics-informed net may sit on a plateau for a few looks, and go on


class StallWarning(RuntimeWarning):
    """An objective that sits at its own minimum keeps the others from improving."""


@dataclass
class Watch:
    """The values at the last look, and the strikes since a look found no culprit."""

    mark: np.ndarray
    strikes: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Watch":
        """Before the first look."""
        return cls(np.full(n, np.inf), np.array(0))

    def look(self, now: Progress, average: Average, weights: np.ndarray, labels: list[str]) -> None:
        """Warn once, if the weighted objectives cancel each other where one is at its minimum."""
        falls, self.mark = share(self.mark - now.smoothed - 2 * now.error, now.sizes), now.smoothed
        active = (weights > 0) & (average.powers > 0)
        if self.strikes >= _STRIKES or active.sum() < 2:
            return
        strikes = (weights @ average.cosines @ weights * active.sum() < _CANCELLED).sum()
        culprit = _culprit(now, average, active, falls)
        self.strikes = np.array(self.strikes + strikes if culprit is not None else 0)
        if culprit is not None and self.strikes >= _STRIKES:
            names = " and ".join(labels[j] for j in np.flatnonzero(active) if j != culprit)
            warnings.warn(
                f"Training has stalled: {labels[culprit]} sits at its own minimum, and its equal "
                f"say holds {names} near the start. If it is a budget, give it a bound with "
                "limits=. Otherwise choose the trade-off with preference=.",
                StallWarning,
                stacklevel=2,
            )


def _culprit(now: Progress, average: Average, active: np.ndarray, falls: np.ndarray) -> int | None:
    """The objective at its own minimum, if all the others are held."""
    lengths = np.sqrt(average.powers)
    steepness = share(lengths, np.sqrt(np.maximum(average.peaks - average.heads, average.powers)))
    gains = share(now.start - now.smoothed, now.sizes)
    held = (gains < _NEAR_START) & (falls < _STILL) & (steepness > _STEEP)
    # Two signs of a minimum nearby: a gradient that has shrunk, or a short way down to zero.
    for distances in (steepness, share(np.abs(now.smoothed), lengths)):
        nearest = int(np.where(active, distances, np.inf).argmin())
        others = active & (np.arange(len(active)) != nearest)
        if held[others].all() and (distances[others] > _NEARER * distances[nearest]).all():
            return nearest
    return None
