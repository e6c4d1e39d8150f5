"""Mean returns of a policy, in the environment's own units."""

import os
import warnings
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mogd_rl._envs import global_seed, inspect_env, is_batched, make_envs
from mogd_rl._errors import InputError
from mogd_rl._policy import Policy, load
from mogd_rl._registry import find_env
from mogd_rl._rollout import check_finite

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


def evaluate(
    run: Policy | str | os.PathLike[str],
    episodes: int = 32,
    *,
    seed: int = 0,
    stochastic: bool = False,
) -> Evaluation:
    """Play episodes in the run's environment.

    Args:
        run: A run folder, or its policy.
        episodes: How many. Episode i starts with ``reset(seed=seed + i)``.
        seed: Of the episodes and of the drawn actions.
        stochastic: Draw the actions, in place of taking the most likely ones.
    """
    if episodes < 1 or seed < 0:
        raise InputError(f"Give at least 1 episode and a seed from 0, not {episodes} and {seed}.")
    policy = run if isinstance(run, Policy) else load(run)
    spec = find_env(policy.config.env)
    inspect_env(spec, policy.config.env_kwargs).check_matches(policy.interface)
    return play(policy, spec, episodes, seed, stochastic=stochastic)


def play(
    policy: Policy,
    spec: EnvSpec,
    episodes: int,
    seed: int,
    *,
    stochastic: bool = False,
    budget: int | None = None,
) -> Evaluation:
    """Play ``episodes`` episodes, or as many as fit in about ``budget`` steps."""
    rng = np.random.default_rng([seed, 2]) if stochastic else None
    n_objectives = len(policy.objectives)
    totals, played = np.zeros(1 + 2 * n_objectives), 0
    wave = min(episodes, _WAVE if budget is None or is_batched(spec) else 1)
    with global_seed(seed):
        while wave > 0:
            totals += _play_wave(policy, spec, wave, seed + played, rng)
            played += wave
            affordable = _WAVE if budget is None else int((budget / totals[0] - 1) * played)
            wave = min(episodes - played, _WAVE, affordable)
    length, *returns = (totals / played).tolist()
    plain, discounted = returns[:n_objectives], returns[n_objectives:]
    return Evaluation(policy.objectives, played, length, plain, discounted)


def _play_wave(
    policy: Policy, spec: EnvSpec, n: int, seed: int, rng: np.random.Generator | None
) -> np.ndarray:
    """Summed over one episode of each copy: the length, returns and discounted returns."""
    config = policy.config
    limit = config.env_kwargs.get("max_episode_steps") or spec.max_episode_steps or 0
    sample = policy.actor.sampler(rng)
    running, length = np.ones(n, dtype=bool), 0
    returns = np.zeros((2, len(policy.objectives)))
    with closing(make_envs(spec, config.env_kwargs, policy.interface, n)) as envs:
        observations, t = envs.reset(seed), 0
        while running.any():
            if t >= max(limit, MAX_LENGTH) and not is_batched(spec):
                warnings.warn(
                    f"An episode was cut off at {MAX_LENGTH:,} steps. Set max_episode_steps in "
                    "env_kwargs to choose the limit.",
                    stacklevel=1,
                )
                break
            step = envs.step(policy.decoder(*sample(policy.inputs(observations))))
            check_finite(step, policy.objectives)
            returns += np.outer([1, config.gamma**t], running @ step.rewards)
            length += running.sum()
            running &= ~(step.terminated | step.truncated)
            observations, t = step.observations, t + 1
    return np.append(length, returns)
