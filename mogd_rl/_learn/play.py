"""Mean returns of a policy, in the environment's own units."""

import warnings
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from mogd_rl._envs.copies import global_seed
from mogd_rl._envs.task import Task
from mogd_rl._learn.rollout import check_finite
from mogd_rl._policy.policy import Policy

MAX_LENGTH = 10_000  # of an episode in an environment without a time limit
_WAVE = 32  # episodes that run side by side


@dataclass(frozen=True)
class Evaluation:
    """Means over some episodes. ``mogd-rl eval --json`` prints these fields."""

    objectives: list[str]
    episodes: int
    mean_length: float
    mean_return: list[float]
    mean_discounted_return: list[float]


def play(
    policy: Policy,
    task: Task,
    episodes: int,
    seed: int,
    gamma: float,
    *,
    stochastic: bool = False,
    budget: int | None = None,
) -> Evaluation:
    """Play ``episodes`` episodes, or as many as fit in about ``budget`` steps."""
    rng = np.random.default_rng([seed, 2]) if stochastic else None
    n_objectives = len(policy.objectives)
    totals, played = np.zeros(1 + 2 * n_objectives), 0
    most = min(_WAVE, task.most_copies or _WAVE)
    wave = min(episodes, most if budget is None or task.batched else 1)
    with global_seed(seed):
        while wave > 0:
            totals += _play_wave(policy, task, wave, seed + played, gamma, rng)
            played += wave
            affordable = _WAVE if budget is None else int((budget / totals[0] - 1) * played)
            wave = min(episodes - played, most, affordable)
    length, *returns = (totals / played).tolist()
    plain, discounted = returns[:n_objectives], returns[n_objectives:]
    return Evaluation(policy.objectives, played, length, plain, discounted)


def _play_wave(
    policy: Policy, task: Task, n: int, seed: int, gamma: float, rng: np.random.Generator | None
) -> np.ndarray:
    """Summed over one episode of each copy: the length, returns and discounted returns."""
    sample = policy.actor.sampler(rng)
    running, length = np.ones(n, dtype=bool), 0
    returns = np.zeros((2, len(policy.objectives)))
    with closing(task.open(n)) as envs:
        (observations, masks), t = envs.reset(seed), 0
        while running.any():
            if t >= max(task.time_limit or 0, MAX_LENGTH) and not task.batched:
                warnings.warn(
                    f"An episode was cut off at {MAX_LENGTH:,} steps. Set max_episode_steps in "
                    "env_kwargs to choose the limit.",
                    stacklevel=1,
                )
                break
            step = envs.step(policy.decoder(*sample(policy.inputs(observations), masks)))
            check_finite(step, policy.objectives)
            returns += np.outer([1, gamma**t], running @ step.rewards)
            length += running.sum()
            running &= ~(step.terminated | step.truncated)
            observations, masks, t = step.observations, step.masks, t + 1
    return np.append(length, returns)
