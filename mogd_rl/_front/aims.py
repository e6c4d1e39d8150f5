"""Where along the front the next policies should aim.

Everything here is in gains: 0 at the reference point, and 1 at the ideal one.
"""

import moocore
import numpy as np
from scipy.stats import qmc

_CANDIDATES = 64  # weights that a sweep chooses among, for each point
_LEAST = 0.02  # share in a preference: with none, nothing would keep the objective in range
_SHARES = np.linspace(0.1, 0.9, 9)  # along the segment between two points
_MOST_EXACT = 5  # objectives for which a hypervolume is cheap


def next_preferences(reached: np.ndarray, aimed: np.ndarray, count: int) -> np.ndarray:
    """The preferences whose rays promise the most new hypervolume.

    The front is guessed to run straight between the points known so far. Mixtures of reached
    points keep the objectives' correlation, which an even grid of preferences would ignore.

    Args:
        reached: (points, objectives): where the earlier policies ended.
        aimed: (points, objectives): their preferences, which are not worth asking for again.
        count: How many to choose.
    """
    n = reached.shape[1]
    known = reached[moocore.is_nondominated(reached, maximise=True)]
    pairs = [(a, b) for k, a in enumerate(known) for b in known[:k]]
    guesses = np.array([a + share * (b - a) for a, b in pairs for share in _SHARES]).reshape(-1, n)
    guesses = guesses[(guesses > 0).all(axis=1)]
    if len(guesses) > 500:
        guesses = guesses[np.linspace(0, len(guesses) - 1, 500).astype(int)]
    covered, chosen = list(reached.clip(0)), list(aimed)
    for _ in range(count):
        rays = _shares(guesses)
        novelty = np.abs(rays[:, None] - np.array(chosen).reshape(-1, n)).sum(2).min(1, initial=2)
        if n <= _MOST_EXACT:
            base = _volume(covered)
            promise = np.array([_volume([*covered, guess]) - base for guess in guesses])
        else:
            promise = (guesses[:, None] - covered).max(axis=2).min(axis=1)
        # A ray near one that was tried would end where that one did.
        promise = promise * np.minimum(novelty * (len(chosen) + 1), 1) ** 2
        if len(guesses) and promise.max() > 1e-9:
            covered.append(guesses[promise.argmax()])
            chosen.append(rays[promise.argmax()])
        else:
            chosen.append(_farthest(_shares(_simplex(n, 256)), chosen))
    return np.array(chosen[len(aimed) :])


def swept_weights(n: int, count: int) -> np.ndarray:
    """Weights spread evenly over the simplex."""
    if n == 2:
        shares = (np.arange(count) + 0.5) / count
        return np.stack([shares, 1 - shares], axis=1)
    samples, chosen = _simplex(n, _CANDIDATES * count), []  # type: ignore[var-annotated]
    for _ in range(count):
        chosen.append(_farthest(samples, chosen))
    centers = np.array(chosen)
    for _ in range(20):  # Lloyd's algorithm
        nearest = np.linalg.norm(samples[:, None] - centers, axis=2).argmin(axis=1)
        for k in np.unique(nearest):
            centers[k] = samples[nearest == k].mean(axis=0)
    return centers


def _volume(points: list[np.ndarray]) -> float:
    return float(moocore.hypervolume(points, ref=np.zeros(len(points[0])), maximise=True))


def _shares(points: np.ndarray) -> np.ndarray:
    shares = np.maximum(points / points.sum(axis=1, keepdims=True), _LEAST / points.shape[1])
    return shares / shares.sum(axis=1, keepdims=True)


def _simplex(n: int, count: int) -> np.ndarray:
    draws = -np.log(qmc.Halton(n, seed=0).random(count).clip(1e-12))
    return draws / draws.sum(axis=1, keepdims=True)


def _farthest(candidates: np.ndarray, chosen: list[np.ndarray]) -> np.ndarray:
    if not chosen:
        return np.full(candidates.shape[1], 1 / candidates.shape[1])
    return candidates[np.linalg.norm(candidates[:, None] - chosen, axis=2).min(axis=1).argmax()]
