"""Each objective's value, smoothed as far as its noise demands."""

from dataclasses import dataclass

import numpy as np

_PRECISION = 0.02  # values are smoothed until their error is about this share of their range
_SLOWEST = 0.02  # the least share of a new value in the smoothed one
_NOISE_MEMORY = 20  # values
_SECOND_DIFFERENCE = 1.95  # its mean size under normal noise, in standard deviations
_BLIND = 3  # values before the noise can be told


@dataclass(frozen=True)
class Progress:
    """The values so far."""

    counts: np.ndarray
    first: np.ndarray
    start: np.ndarray  # the mean of the first values: as many as the noise demands
    smoothed: np.ndarray
    last: np.ndarray
    slope: np.ndarray
    noise: np.ndarray  # of one value
    error: np.ndarray  # of the smoothed value

    @classmethod
    def empty(cls, n: int) -> "Progress":
        """Before the first value."""
        return cls(*np.zeros((8, n)))

    @property
    def sizes(self) -> np.ndarray:
        """What a change of each value is compared with, if no span says."""
        return np.maximum(np.abs(self.start), np.abs(self.smoothed))

    def updated(self, values: np.ndarray, ranges: np.ndarray) -> "Progress":
        """Take in a step's values. NaN is no news."""
        counts = self.counts + 1
        slope = values - self.last
        # Second differences ignore a steady trend.
        surprise = np.abs(slope - self.slope) * (counts >= _BLIND) / _SECOND_DIFFERENCE
        memory = np.minimum(np.maximum(counts - 2, 1), _NOISE_MEMORY)
        noise = self.noise + (surprise - self.noise) / memory
        # Smooth no more than the noise demands: a lag would make the weights swing.
        wanted = np.maximum(np.minimum(share(_PRECISION * ranges, noise, 1.0), 1.0) ** 2, _SLOWEST)
        rate = np.maximum(wanted, 1 / counts)
        new = (
            counts,
            np.where(counts == 1, values, self.first),
            self.start + (values - self.start) / counts * ((rate > wanted) | (counts <= _BLIND)),
            self.smoothed + rate * (values - self.smoothed),
            values,
            slope,
            noise,
            noise * np.sqrt(rate / (2 - rate)),
        )
        if (unseen := np.isnan(values)).any():
            return Progress(*np.where(unseen, list(vars(self).values()), new))
        return Progress(*new)


def share(part: np.ndarray, whole: np.ndarray, default: float = 0.0) -> np.ndarray:
    """``part / whole``, or the default where the whole is not above zero."""
    return np.divide(part, whole, out=np.full(len(part), default), where=whole > 0)
