"""``evaluate``: the returns of a saved run."""

import os

from mogd_rl._envs.task import find_task
from mogd_rl._errors import InputError
from mogd_rl._learn.play import Evaluation, play
from mogd_rl._policy.policy import Policy
from mogd_rl._store.checkpoint import load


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
    task = find_task(policy.config.env, policy.config.env_kwargs)
    task.interface.check_matches(policy.interface)
    task.interface = policy.interface
    return play(policy, task, episodes, seed, policy.config.gamma, stochastic=stochastic)
