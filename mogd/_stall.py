"""The warning that one objective holds the others near their start."""

import warnings
from dataclasses import dataclass

import numpy as np

from mogd._average import Average
from mogd._progress import Progress, share

WINDOW = 100  # steps between two looks
_NEAR_START = 0.3  # a held objective has gained less than this share of its size...
_STILL = 0.02  # ...and less than this in the last window...
_STEEP = 0.5  # ...while its gradient keeps this share of its longest: it has not converged
_CANCELLED = 0.25  # the squared norm of the weighted unit gradients. For two, a cosine of -0.5
_NEARER = 5.0  # the culprit is this many times nearer to its minimum than any other


class StallWarning(RuntimeWarning):
    """An objective that sits at its own minimum keeps the others from improving."""


@dataclass
class Watch:
    """The values at the last look, and whether the warning has been given."""

    mark: np.ndarray
    warned: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Watch":
        """Before the first look."""
        return cls(np.full(n, np.inf), np.array(False))

    def look(self, now: Progress, average: Average, weights: np.ndarray, labels: list[str]) -> None:
        """Warn once, if the weighted objectives cancel each other where one is at its minimum."""
        falls, self.mark = share(self.mark - now.smoothed, now.sizes), now.smoothed
        active, lengths = (weights > 0) & (average.powers > 0), np.sqrt(average.powers)
        cancelled = weights @ average.cosines @ weights < _CANCELLED / active.sum().clip(2) * 2
        if self.warned or active.sum() < 2 or not cancelled:
            return
        steepness = share(
            lengths, np.sqrt(np.maximum(average.peaks - average.heads, average.powers))
        )
        gains = share(now.start - now.smoothed, now.sizes)
        held = (gains < _NEAR_START) & (falls < _STILL) & (steepness > _STEEP)
        # Two signs of a minimum nearby: a gradient that has shrunk, or a short way down to zero.
        for distances in (steepness, share(np.abs(now.smoothed), lengths)):
            culprit = int(np.where(active, distances, np.inf).argmin())
            others = active & (np.arange(len(active)) != culprit)
            if held[others].all() and (distances[others] > _NEARER * distances[culprit]).all():
                self.warned = np.array(True)
                names = " and ".join(labels[j] for j in np.flatnonzero(others))
                warnings.warn(
                    f"Training has stalled: {labels[culprit]} sits at its own minimum, and its "
                    f"equal say holds {names} near the start. If it is a budget, give it a bound "
                    "with limits=. Otherwise choose the trade-off with preference=.",
                    StallWarning,
                    stacklevel=2,
                )
                return
