"""The range of each objective's return, which gives a preference its meaning."""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mogd_rl._config import Config
from mogd_rl._envs import Interface, global_seed
from mogd_rl._evaluate import play
from mogd_rl._trainer import Trainer

_SHARE = 0.25  # of the run's steps, for each objective alone
_EPISODES = 32


def alone(config: Config, spec: EnvSpec, interface: Interface, j: int) -> list[list[float]]:
    """The mean returns before and after a short run on objective ``j`` alone."""
    short = config.replace(
        algo=config.algo.replace("mo-", "so-"),
        weights=np.eye(len(interface.objectives))[j].tolist(),
        preference=None,
        total_steps=max(1, int(_SHARE * config.total_steps)),
    )
    with global_seed(config.seed), closing(Trainer(short, spec, interface)) as trainer:

        def returns() -> list[float]:
            policy, budget = trainer.agent.policy, short.total_steps // 10
            return play(policy, spec, _EPISODES, 0, stochastic=True, budget=budget).mean_return

        before = returns()
        while not trainer.done:
            trainer.iterate()
        return [before, returns()]


def with_span(config: Config, runs: Callable[[], list[list[list[float]]]]) -> Config:
    """The config with ``ideal`` and ``reference``. ``runs`` gives `alone` for each objective."""
    if config.ideal and config.reference:
        return config
    returns = np.array(runs())  # (objective trained, before and after, objective measured)
    best, worst = returns.max(axis=(0, 1)), returns[:, 1].min(axis=0)
    # Where no other objective costs this one anything, its range is what training gained.
    gained = best - returns.min(axis=(0, 1))
    width = np.where(best - worst > 0.1 * gained, best - worst, gained)
    width = np.where(width > 0, width, np.where(best != 0, np.abs(best), 1.0))
    if config.reference:
        worst = np.array(config.reference)
        best = np.maximum(best, worst + 0.1 * width)
    elif config.ideal:
        worst, best = best - width, np.array(config.ideal)
        worst = np.minimum(worst, best - 0.1 * width)
    else:
        worst = best - width
    return config.replace(ideal=best.tolist(), reference=worst.tolist())
