"""A front from one policy that takes the preference as an input."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mogd_rl._config.config import Config
from mogd_rl._envs.task import NoMoreCopies, Task
from mogd_rl._front.aims import spread_preferences
from mogd_rl._front.plan import EPISODES, finished_run, point
from mogd_rl._learn.play import Evaluation, play_each
from mogd_rl._run.train import limited_threads

_SHARE, _LEAST_STEPS = 0.25, 100_000  # for judging all points: of the run's steps, and at least
_TRIALS = 4  # preferences that show how long an episode is
_BATCHED = 8  # times as many steps cost the same, where the copies step in one call


@dataclass
class Survey:
    """What one policy returns for many preferences."""

    points: list[dict[str, Any]]
    episodes: int  # for each
    reference: list[float]
    ideal: list[float]


def survey(config: Config, task: Task, count: int, verbose: bool = False) -> Survey:
    """Train the run ``config.out``, or finish it, and judge it at so many preferences."""
    assert config.out
    run = finished_run(config, verbose)
    policy, names = run.policy, task.interface.objectives
    task.take_up(policy.interface)
    preferences = spread_preferences(len(names), count).round(6)

    def judge(rows: np.ndarray, episodes: int) -> list[Evaluation]:
        game = partial(play_each, policy, task, rows, episodes, 0, config.gamma)
        try:
            return game()
        except NoMoreCopies:  # the task now knows its limit
            return game()

    with limited_threads(config.threads):
        trials = judge(preferences[:: math.ceil(count / _TRIALS)], 1)
        length = np.mean([trial.mean_length for trial in trials])
        budget = max(_SHARE * run.steps, _LEAST_STEPS) * (_BATCHED if task.batched else 1)
        episodes = int(min(max(budget / (count * length), 1), EPISODES))
        results = judge(preferences, episodes)
    pairs = zip(preferences.tolist(), results, strict=True)
    points = [{"run": config.out.name, "preference": aim, **point(result)} for aim, result in pairs]
    returns = np.array([result.mean_return for result in results])
    return Survey(points, episodes, *_span(config, policy.span, returns))


def _span(config: Config, learned: Any, returns: np.ndarray) -> tuple[list[float], list[float]]:
    """The reference and the ideal: as given, or wide enough for what was learned and reached."""
    known = np.vstack([returns, learned]) if learned else returns  # None until an episode ends
    worst = np.array(config.reference or (learned[0] if learned else known.min(axis=0)))
    best = np.array(config.ideal or known.max(axis=0))
    # An objective that no action changes still needs a range.
    margin = np.where(best > worst, 0, worst - best + np.maximum(np.abs(best), 1))
    if config.reference:
        return worst.tolist(), (best + margin).tolist()
    return (worst - margin).tolist(), best.tolist()
