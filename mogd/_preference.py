"""A preference: how far each objective's gain is from its proportion."""

from collections.abc import Sequence

import numpy as np

from mogd._progress import Progress, share


def disproportions(
    preference: np.ndarray, span: np.ndarray | None, now: Progress, known: np.ndarray
) -> np.ndarray:
    """Each known objective's due less its gain. Only the differences between entries matter."""
    worst = now.first if span is None else span[:, 1]
    gains = share(worst - now.smoothed, worst if span is None else worst - span[:, 0])
    wanted = known & (preference > 0)
    if not wanted.any():
        return np.zeros_like(gains)
    # The laggard sets the level. Below zero, a larger preference would ask for a larger loss.
    level = max((gains[wanted] / preference[wanted]).min(), 0.0)
    return np.where(known, level * preference - gains, 0.0)


def _numbers(given: object) -> np.ndarray:
    try:
        return np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def checked_preference(preference: Sequence[float], n: int) -> np.ndarray:
    """The preference as an array whose largest entry is 1."""
    array = _numbers(preference)
    if array.shape != (n,):
        raise ValueError(f"preference={preference!r}: give {n} numbers, one for each objective.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError(
            f"preference={preference!r}: give finite numbers that are not negative, with at "
            "least one above zero."
        )
    return array / array.max()


def checked_span(span: Sequence[Sequence[float]], n: int) -> np.ndarray:
    """The span as an array of shape ``(n, 2)``."""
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
