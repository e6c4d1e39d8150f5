"""Generalised advantage estimates (Schulman et al.), one for each objective."""

import numpy as np


def td_errors(
    rewards: np.ndarray,
    values: np.ndarray,
    last_values: np.ndarray,
    terminated: np.ndarray,
    truncated: np.ndarray,
    gamma: float,
) -> np.ndarray:
    """``r + gamma V(s') - V(s)``, of shape (steps, copies, objectives).

    Args:
        rewards: (steps, copies, objectives).
        values: (steps + 1, copies, objectives).
        last_values: Of each truncated episode's last observation.
        terminated: (steps, copies). Nothing follows such a step.
        truncated: (steps, copies). More would have followed such a step.
        gamma: The discount.
    """
    following = values[1:].copy()
    following[truncated] = last_values
    following[terminated] = 0
    return rewards + gamma * following - values[:-1]


def advantages(errors: np.ndarray, ended: np.ndarray, decay: float) -> np.ndarray:
    """Each error plus the later ones of its episode. ``decay=0`` gives the paper's advantages."""
    result, carry = errors.copy(), decay * ~ended[..., None]
    for t in reversed(range(len(result) - 1)):
        result[t] += carry[t] * result[t + 1]
    return result
