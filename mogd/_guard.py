"""The linear term of the QP: how far each objective is behind where it should be.

Without a preference, an objective should be at its best value so far. With one, its gain should
be in proportion to the others'. Either shortfall is a share of the objective's range, so it has
no units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_GAIN = 10.0  # a shortfall of 0.2 gives all the weight to one of two opposed objectives
_PRECISION = 0.02  # values are smoothed until their error is about this share of the range
_SLOWEST = 0.02  # the least share of a new value in the smoothed one
_FORGET = 1e-3  # share of a shortfall that is forgiven at each step
_DOUBT = 7.0  # standard errors that a range must exceed before the guard acts in full
_WARM_UP = 8  # values that tell the noise, before one can count as the best
_PATIENCE = 100  # steps for which a shortfall may shut another objective out


@dataclass(frozen=True)
class Progress:
    """Each objective's smoothed value, with its history."""

    counts: np.ndarray
    first: np.ndarray
    record: np.ndarray  # the lowest smoothed value
    best: np.ndarray  # the lowest with its error added, less what has been forgiven
    streak: np.ndarray  # steps in a row for which this objective has shut another out
    smoothed: np.ndarray
    last: np.ndarray
    slope: np.ndarray
    noise: np.ndarray  # of one value
    error: np.ndarray  # of the smoothed value

    @classmethod
    def empty(cls, n: int) -> "Progress":
        """Before the first value."""
        return cls(*np.zeros((10, n)))


class Guard:
    """Turns the objectives' values into their shortfalls."""

    def __init__(
        self,
        n: int,
        strength: float,
        preference: Sequence[float] | None,
        span: Sequence[Sequence[float]] | None,
    ) -> None:
        if not (
            isinstance(strength, int | float | np.floating | np.bool_) and 0 <= strength < np.inf
        ):
            raise ValueError(f"guard={strength!r}: give True, False or a strength above zero.")
        self.gain = _GAIN * float(strength or 1.0)
        self.preference = None if preference is None else _checked_preference(preference, n)
        self.span = None if span is None else _checked_span(span, n)
        self.progress = Progress.empty(n)

    def unusable(self, values: np.ndarray) -> np.ndarray:
        """Objectives whose first value leaves the default span, from it to 0, empty."""
        needed = self.preference is not None and self.span is None
        return needed & (self.progress.counts == 0) & (values <= 0)

    def update(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Take in a step's values (NaN is no news), and its present objectives' weights."""
        old, seen = self.progress, np.isfinite(values)
        if not seen.any():
            return
        counts = old.counts + 1
        first = np.where(counts == 1, values, old.first)
        slope = values - old.last
        # Second differences ignore a steady trend. For normal noise they average 1.95 sigma.
        surprise = np.abs(slope - old.slope) / 1.95 * (counts > 2)
        noise = old.noise + (surprise - old.noise) / np.clip(counts - 2, 1, 20)
        # Smooth no more than the noise demands: a lag would make the weights swing.
        wanted = np.minimum(_share(_PRECISION * self._range(old), noise, 1.0), 1.0) ** 2
        rate = np.maximum(np.maximum(wanted, _SLOWEST), 1 / counts)
        smoothed = old.smoothed + rate * (values - old.smoothed)
        error = noise * np.sqrt(rate / (2 - rate))

        # A loss that rose for outside reasons cannot win its best back, so the best follows it.
        sure = smoothed + error
        behind = np.maximum(sure - old.best, 0.0) * (counts > _WARM_UP)
        shares = _share(behind, self._range(old), 0.0)
        shut_out = weights.min(initial=1.0) * len(weights) < 0.1
        streak = (old.streak + 1) * (shut_out & (shares > shares.max() / 2))
        best = sure - behind * (1 - _FORGET) * (streak < _PATIENCE)
        record = np.where(counts == 1, values, np.minimum(old.record, smoothed))
        streak %= _PATIENCE
        new = counts, first, record, best, streak, smoothed, values, slope, noise, error
        if not seen.all():
            new = np.where(seen, new, list(vars(old).values()))  # type: ignore[assignment]
        self.progress = Progress(*new)

    def bonus(self) -> np.ndarray:
        """The term ``gain * rho``. Only the differences between its entries matter."""
        shortfalls = self._regressions if self.preference is None else self._disproportions
        return self.gain * shortfalls(self.progress)

    def _disproportions(self, now: Progress) -> np.ndarray:
        assert self.preference is not None
        known = now.counts > 0
        worst = now.first if self.span is None else self.span[:, 1]
        gains = _share(worst - now.smoothed, self._range(now), 0.0)
        wanted = known & (self.preference > 0)
        if not wanted.any():
            return np.zeros_like(gains)
        # The laggard sets the level. Below zero, a larger preference would ask for a larger loss.
        level = max((gains[wanted] / self.preference[wanted]).min(), 0.0)
        return np.where(known, level * self.preference - gains, 0.0)

    def _regressions(self, now: Progress) -> np.ndarray:
        width = self._range(now)
        shares = _share(now.smoothed - now.best, width, 0.0).clip(0.0, 1.0)
        if not shares.any():
            return shares
        # An objective whose values are too noisy to show a loss cannot push back, so the others
        # push less.
        shown = width + np.maximum(now.smoothed - now.first - 3 * now.error, 0.0)
        clarity = _share(shown, shown + _DOUBT * now.error, 1.0)
        return shares * np.exp(4 * np.log(clarity).mean())

    def _range(self, progress: Progress) -> np.ndarray:
        if self.span is not None:
            return self.span[:, 1] - self.span[:, 0]
        if self.preference is not None:
            return progress.first
        rounding = 1e-6 * np.abs(progress.smoothed)
        return progress.first - progress.record + 3 * progress.error + rounding


def _share(part: np.ndarray, whole: np.ndarray, default: float) -> np.ndarray:
    return np.divide(part, whole, out=np.full(len(part), default), where=whole > 0)


def _numbers(given: object) -> np.ndarray:
    try:
        return np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def _checked_preference(preference: Sequence[float], n: int) -> np.ndarray:
    array = _numbers(preference)
    if array.shape != (n,):
        raise ValueError(f"preference={preference!r}: give {n} numbers, one for each objective.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError(
            f"preference={preference!r}: give finite numbers that are not negative, with at "
            "least one above zero."
        )
    return array / array.max()


def _checked_span(span: Sequence[Sequence[float]], n: int) -> np.ndarray:
    array = _numbers(span)
    if array.shape != (n, 2):
        raise ValueError(f"span={span!r}: give {n} pairs (best, worst), one for each objective.")
    for j, (best, worst) in enumerate(array):
        if not -np.inf < best < worst < np.inf:
            raise ValueError(
                f"span[{j}] is ({best:g}, {worst:g}): give finite (best, worst) with best below "
                "worst, since lower values are better."
            )
    return array
