"""One policy for every preference: what it trains on, and what an action is worth to each."""

import numpy as np

_CORNERS = 0.3  # of the episodes serve one objective alone: they show the span, and explore
_CONCENTRATION = 0.7  # of the Dirichlet. Below 1, since the ends of a front are the hard part
_SHARPNESS = 10.0  # a gain that lags by a tenth of its span weighs e times as much
# Added to every share. Under a given reference, this keeps episodes from straying far below it. A
# learned one has to recede as the corners advance.
_LEAST_SHARE, _LEAST_BOUNDED_SHARE = 1e-6, 0.02


def draw_shares(rng: np.random.Generator, shape: tuple[int, ...], n: int) -> np.ndarray:
    """Preferences of ``n`` shares that add up to 1."""
    if not n:
        return np.empty((*shape, 0), dtype=np.float32)
    shares = rng.dirichlet(np.full(n, _CONCENTRATION), shape)
    corners = rng.random(shape) < _CORNERS
    shares[corners] = np.eye(n)[rng.integers(n, size=corners.sum())]
    return shares.astype(np.float32)


def worth(
    shares: np.ndarray, gains: np.ndarray, changes: np.ndarray, spreads: np.ndarray, bounded: bool
) -> np.ndarray:
    """How far each row's change of its gains raises the one that lags its preference the most.

    The utility is a smooth Chebyshev scalarisation (Lin et al.). For small changes it is a
    weighted sum that favours the laggards. A large change counts in full only if it helps all of
    them, so a sure middle beats a gamble on the two ends: this reaches concave parts of a front.

    Args:
        shares: The preferences, (rows, objectives).
        gains: What each episode was expected to end with, before the action.
        changes: The advantages, in gains.
        spreads: Their typical sizes. Dividing these out lets every preference learn as fast.
        bounded: Whether gains below 0 are of no interest.
    """
    logits = log_weights(shares, gains, bounded)
    rise = -_log_sum_exp(logits - _SHARPNESS * changes) / _SHARPNESS
    sizes = np.linalg.norm(np.exp(logits) * spreads, axis=1)
    return np.divide(rise, sizes, out=np.zeros_like(rise), where=sizes > 0)


def log_weights(shares: np.ndarray, gains: np.ndarray, bounded: bool) -> np.ndarray:
    """The logarithms of the weights that `worth` gives to small changes. They add up to 1."""
    level = np.maximum(np.vecdot(shares, gains) / np.vecdot(shares, shares), 0)
    least = _LEAST_BOUNDED_SHARE if bounded else _LEAST_SHARE
    logits = np.log(shares + least) + _SHARPNESS * (level[:, None] * shares - gains)
    return logits - _log_sum_exp(logits)[:, None]


def _log_sum_exp(rows: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(rows, axis=1)
