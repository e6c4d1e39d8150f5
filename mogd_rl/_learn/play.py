"""Mean returns of a policy, in the environment's own units."""

import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from mogd_rl._envs.copies import Envs, global_seed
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
    preference: Any = None,
) -> Evaluation:
    """Play ``episodes`` episodes, or as many as fit in about ``budget`` steps."""
    game = _Game(policy, task, seed, gamma, stochastic)
    shares, played = policy.shares(preference, 1), np.empty((0, 1 + 2 * len(policy.objectives)))
    wave = min(episodes, game.most if budget is None or task.batched else 1)
    with global_seed(seed):
        while wave > 0:
            played = np.vstack([played, game.waves(shares, wave, seed + len(played))[0]])
            affordable = episodes if budget is None else int(budget / played[:, 0].mean())
            wave = min(min(episodes, affordable) - len(played), game.most)
    return game.means(played)


def play_each(
    policy: Policy,
    task: Task,
    preferences: Any,
    episodes: int,
    seed: int,
    gamma: float,
    *,
    stochastic: bool = False,
) -> list[Evaluation]:
    """`play` for each row of ``preferences``, all on the same episodes and many at a time."""
    game = _Game(policy, task, seed, gamma, stochastic)
    shares = policy.shares(preferences, len(preferences))
    with global_seed(seed):
        played = [
            game.waves(shares, min(game.most, episodes - start), seed + start)
            for start in range(0, episodes, game.most)
        ]
    return [game.means(rows) for rows in np.concatenate(played, axis=1)]


class _Game:
    """A policy in an environment. An episode's row is its length, returns and discounted ones."""

    def __init__(self, policy: Policy, task: Task, seed: int, gamma: float, draws: bool) -> None:
        self.policy, self.task, self.gamma = policy, task, gamma
        self.sample = policy.actor.sampler(np.random.default_rng([seed, 2]) if draws else None)
        self.most = min(_WAVE, task.most_copies or _WAVE)

    def means(self, rows: np.ndarray) -> Evaluation:
        (length, *returns), names = rows.mean(axis=0).tolist(), self.policy.objectives
        return Evaluation(names, len(rows), length, returns[: len(names)], returns[len(names) :])

    def waves(self, shares: np.ndarray, episodes: int, seed: int) -> np.ndarray:
        """(preferences, episodes, row). Each preference in play has a group of copies."""
        with ExitStack() as stack:
            size = min(self.most // episodes, len(shares))
            groups = [stack.enter_context(closing(self.task.open(episodes))) for _ in range(size)]
            starts = range(0, len(shares), size)
            return np.vstack([self._wave(groups, shares[k : k + size], seed) for k in starts])

    def _wave(self, groups: list[Envs], shares: np.ndarray, seed: int) -> np.ndarray:
        policy, n = self.policy, len(self.policy.objectives)
        starts = [envs.reset(seed) for envs in groups[: len(shares)]]
        observations, masks = map(np.array, zip(*starts, strict=True))
        running: Any = np.ones(masks.shape[:2], dtype=bool)
        rows, copies = np.zeros((*running.shape, 1 + 2 * n)), running.shape[1]
        for t in count():
            if not len(live := running.any(axis=1).nonzero()[0]):
                break
            if t >= max(self.task.time_limit or 0, MAX_LENGTH) and not self.task.batched:
                warnings.warn(
                    f"An episode was cut off at {MAX_LENGTH:,} steps. Set max_episode_steps in "
                    "env_kwargs to choose the limit.",
                    stacklevel=1,
                )
                break
            seen = np.concatenate(observations[live]), shares[live].repeat(copies, axis=0)
            actions = policy.decoder(
                *self.sample(policy.inputs(*seen), np.concatenate(masks[live]))
            )
            for k, group in enumerate(live):
                step = groups[group].step(actions[k * copies : (k + 1) * copies])
                check_finite(step, policy.objectives)
                parts = np.ones((copies, 1)), step.rewards, self.gamma**t * step.rewards
                rows[group] += running[group, :, None] * np.concatenate(parts, axis=1)
                running[group] &= ~(step.terminated | step.truncated)
                observations[group], masks[group] = step.observations, step.masks
        return rows
