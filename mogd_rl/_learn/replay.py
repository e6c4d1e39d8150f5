"""The steps that an off-policy learner keeps, and windows of them for its targets."""

import math
from typing import NamedTuple

import numpy as np

from mogd_rl._config.learning import Learning
from mogd_rl._envs.interface import Interface
from mogd_rl._learn.rollout import Rollout

Columns = dict[str, np.ndarray]  # each begins with (ticks, copies)


class Windows(NamedTuple):
    """Some steps, each with the few that followed it in its episode."""

    observations: np.ndarray
    numbers: np.ndarray
    rewards: np.ndarray  # of the whole window, discounted
    last_rewards: np.ndarray
    following: np.ndarray  # the observation after the window
    discounts: np.ndarray  # of what comes after the window
    terminated: np.ndarray


def _layout(interface: Interface) -> dict[str, np.dtype]:
    observation = np.dtype((np.float32, (interface.encoder().width,)))
    return {
        "observations": observation,
        "following": observation,
        "numbers": np.dtype((np.float32, (interface.decoder().limits.shape[1],))),
        "rewards": np.dtype((np.float64, (len(interface.objectives),))),
        "terminated": np.dtype(bool),
        "lengths": np.dtype(np.int64),
    }


def capacity(settings: Learning) -> int:
    """The ticks that the run's buffer holds. A tick is one step of every copy."""
    rollouts = math.ceil(settings.total_steps / (settings.n_envs * settings.n_steps))
    return min(settings.buffer_size // settings.n_envs, rollouts * settings.n_steps)


def bytes_per_step(interface: Interface) -> int:
    """What a step takes, in memory and on disk."""
    return sum(kind.itemsize for kind in _layout(interface).values())


class Replay:
    """A ring of the latest ticks, with raw observations and rewards.

    Attributes:
        ticks: All that were ever added.
        oldest: The first that is still held.
    """

    def __init__(self, settings: Learning, interface: Interface) -> None:
        self.capacity, self.copies, self.ticks = capacity(settings), settings.n_envs, 0
        self.oldest, shape = 0, (self.capacity, self.copies)
        self.columns = {name: np.zeros(shape, kind) for name, kind in _layout(interface).items()}

    def add(self, rollout: Rollout) -> None:
        """Keep a rollout's steps."""
        following = rollout.observations[1:].copy()
        following[rollout.truncated] = rollout.last
        own = {"observations": rollout.observations[:-1], "following": following}
        self.write(self.ticks, vars(rollout) | own)

    def write(self, start: int, columns: Columns) -> None:
        """Make these the latest ticks, from ``start`` on. A gap before them voids the earlier."""
        first, self.ticks = (
            self.oldest if start == self.ticks else start,
            start + len(columns["lengths"]),
        )
        self.oldest = max(first, self.ticks - self.capacity)
        places = np.arange(max(start, self.oldest), self.ticks) % self.capacity
        for name, column in self.columns.items():
            column[places] = columns[name][-len(places) :]

    def read(self, start: int, stop: int) -> Columns:
        """Some of the ticks that are held."""
        places = np.arange(start, stop) % self.capacity
        return {name: column[places] for name, column in self.columns.items()}

    def sample(self, rng: np.random.Generator, count: int, reach: int, gamma: float) -> Windows:
        """So many windows of up to ``reach`` steps, whose first steps are drawn evenly."""
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.columns.items()}
        lengths, size = flat["lengths"], self.capacity * self.copies
        low, high = self.oldest * self.copies, self.ticks * self.copies
        first = rng.integers(low, high, count)
        while (idle := lengths[first % size] == 0).any():  # spent on a reset
            first[idle] = rng.integers(low, high, np.count_nonzero(idle))
        last, rewards, discounts = first, flat["rewards"][first % size], np.full(count, gamma)
        for _ in range(reach - 1):
            # An episode can also stop without an end, where a run was resumed.
            after = last + self.copies
            goes_on = (after < high) & (lengths[after % size] == lengths[last % size] + 1)
            last = np.where(goes_on, after, last)
            rewards += (goes_on * discounts)[:, None] * flat["rewards"][last % size]
            discounts = np.where(goes_on, gamma * discounts, discounts)
        first, last = first % size, last % size
        begun = flat["observations"][first], flat["numbers"][first]
        ended = flat["rewards"][last], flat["following"][last], discounts, flat["terminated"][last]
        return Windows(*begun, rewards, *ended)
