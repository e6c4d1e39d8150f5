"""A stall: one objective holds the others near their start. It is named, and gives way."""

import warnings
from dataclasses import dataclass

import numpy as np

from mogd._average import Average
from mogd._progress import Progress, share

WINDOW = 100  # steps between two looks
_STILL = 0.02  # a held objective fell by less than this in the last window, beyond its noise...
_STEEP = 0.5  # ...while its gradient keeps this share of its longest: it has not converged
_NEAR_START = 0.3  # of a value's size: a smaller gain than this is as good as none
_NEARER = 5.0  # the culprit is this many times nearer to its minimum than any other
# What is left of the weighted unit gradients' square, as a share of that for unrelated ones. For
# two objectives these are cosines of -0.5 and -0.96. Each that a look is below counts a strike.
_CANCELLED = np.array([0.5, 0.04])
_STRIKES = 4  # a physics-informed net may sit on a plateau for a few looks, and go on
_SAY = 1 / 3  # of its weight, that the culprit keeps. With a half, a VAE may lock again


class StallWarning(RuntimeWarning):
    """An objective near its own minimum keeps the others from improving."""


@dataclass
class Watch:
    """What the looks so far have shown."""

    origin: np.ndarray  # each objective's first distance to a value of zero
    mark: np.ndarray  # the values at the last look
    strikes: np.ndarray  # since a look found no culprit
    says: np.ndarray  # factors of the weights

    @classmethod
    def empty(cls, n: int) -> "Watch":
        """Before the first step."""
        return cls(np.full(n, np.nan), np.full(n, np.inf), np.array(0), np.ones(n))

    def begin(self, now: Progress, average: Average) -> None:
        """Note the distances of the objectives that have just had their first gradient."""
        if (new := np.isnan(self.origin)).any():
            self.origin = np.where(
                new & (average.powers > 0), _distances(now, average), self.origin
            )

    def look(self, now: Progress, average: Average, weights: np.ndarray) -> int | None:
        """The culprit, once, if the weighted objectives have long cancelled each other."""
        falls, self.mark = share(self.mark - now.smoothed - 2 * now.error, now.sizes), now.smoothed
        active = (weights > 0) & (average.powers > 0)
        if self.strikes >= _STRIKES or active.sum() < 2:
            return None
        cancelled = weights @ average.cosines @ weights * active.sum() < _CANCELLED
        culprit = self._culprit(now, average, active, falls, locked=bool(cancelled.all()))
        self.strikes = np.array(0 if culprit is None else self.strikes + cancelled.sum())
        if self.strikes < _STRIKES:
            return None
        self.says[culprit] = _SAY
        return culprit

    def _culprit(
        self, now: Progress, average: Average, active: np.ndarray, falls: np.ndarray, locked: bool
    ) -> int | None:
        """The objective at its own minimum, if all the others are held."""
        longest = np.sqrt(np.maximum(average.peaks - average.heads, average.powers))
        steepness = share(np.sqrt(average.powers), longest)
        held = (falls < _STILL) & (steepness > _STEEP)
        stayed = share(now.start - now.smoothed, now.sizes) < _NEAR_START
        # Two signs of a minimum nearby: a gradient that has shrunk, or a short way down to zero.
        # One that only began there counts if it has gained nothing, and the rest is locked.
        signs = (steepness, False), (_distances(now, average), False), (self.origin, True)
        for distances, began in signs:
            nearest = int(np.where(active, distances, np.inf).argmin())
            others = active & (np.arange(len(active)) != nearest)
            far = distances > _NEARER * distances[nearest]
            if (held & far & ((locked and stayed[nearest]) if began else stayed))[others].all():
                return nearest
        return None


def _distances(now: Progress, average: Average) -> np.ndarray:
    return share(np.abs(now.smoothed), np.sqrt(average.powers))


def report_stall(culprit: str, *, gives_way: bool) -> None:
    """Warn with the remedies."""
    action = "It keeps a third of its weight from here on. " * gives_way
    warnings.warn(
        f"Training has stalled: {culprit} is near its own minimum, and its equal say holds the "
        f"rest back. {action}If it is a budget, give it a bound with limits=. Otherwise choose "
        "the trade-off with preference=.",
        StallWarning,
        stacklevel=2,
    )
