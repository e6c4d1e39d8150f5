"""How good a set of returns is as a front."""

from typing import Any

import moocore
import numpy as np

from mogd_rl._envs.task import Task

_MOST_EXACT = 8  # objectives: the exact hypervolume's cost is exponential in them
_MOST_WORK = 1e10  # points to the power of half the objectives, for an exact one
_MOST_APPROXIMATE = 31  # moocore's limit


def dominated(returns: np.ndarray) -> np.ndarray:
    """Whether another row is at least as good everywhere, and better somewhere."""
    return np.array(
        [((returns >= x).all(axis=1) & (returns > x).any(axis=1)).any() for x in returns]
    )


def hypervolume(returns: np.ndarray, reference: Any) -> float | None:
    """The volume between the reference point and the returns. None if it is out of reach."""
    if returns.shape[1] > _MOST_APPROXIMATE:
        return None
    returns = moocore.filter_dominated(returns, maximise=True)
    n = returns.shape[1]
    exact = n <= _MOST_EXACT and len(returns) ** (n / 2) <= _MOST_WORK
    measure: Any = moocore.hypervolume if exact else moocore.hv_approx
    return float(measure(returns, ref=np.asarray(reference), maximise=True))


def igd(returns: np.ndarray, known: np.ndarray | None) -> float | None:
    """The mean distance from a point of the known front to the nearest of the returns."""
    if known is None or returns.shape[1] > _MOST_APPROXIMATE:
        return None
    return float(moocore.igd(returns, ref=known, maximise=True))


def known_front(task: Task, gamma: float) -> np.ndarray | None:
    """The discounted returns that the environment's own ``pareto_front`` gives, if it has one."""
    with task.one() as env:
        try:
            known = np.array(env.get_wrapper_attr("pareto_front")(gamma=gamma), dtype=float)
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            return None
    return known if known.shape[1:] == (len(task.interface.objectives),) else None
