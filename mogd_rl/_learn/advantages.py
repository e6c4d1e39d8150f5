"""Generalised advantage estimates (Schulman et al.), one for each objective."""

import numpy as np


def advantages(
    rewards: np.ndarray,
    values: np.ndarray,
    last_values: np.ndarray,
    terminated: np.ndarray,
    truncated: np.ndarray,
    gamma: float,
    gae_lambda: float,
) -> np.ndarray:
    """Advantages of shape (steps, copies, objectives). ``gae_lambda=0`` gives the paper's.

    Args:
        rewards: (steps, copies, objectives).
        values: (steps + 1, copies, objectives).
        last_values: Of each truncated episode's last observation.
        terminated: (steps, copies). Nothing follows such a step.
        truncated: (steps, copies). More would have followed such a step.
        gamma: The discount.
        gae_lambda: The further decay of later errors.
    """
    following = values[1:].copy()
    following[truncated] = last_values
    following[terminated] = 0
    result = rewards + gamma * following - values[:-1]
    carry = gamma * gae_lambda * ~(terminated | truncated)[..., None]
    for t in reversed(range(len(result) - 1)):
        result[t] += carry[t] * result[t + 1]
    return result
