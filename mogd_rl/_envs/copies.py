"""Copies of an environment, stepped together.

Gymnasium's own vector environments refuse vector rewards, or spend a step on each reset. Here a
copy that ends is reset within the same step, and its true last observation is kept.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import gymnasium
import numpy as np

from mogd_rl._envs.observations import Encoder
from mogd_rl._errors import RunError

Actions = Sequence[Any] | np.ndarray


class Step(NamedTuple):
    """One step of every copy."""

    observations: np.ndarray  # encoded, and of the new episode where one has ended
    rewards: np.ndarray  # (copies, objectives)
    terminated: np.ndarray
    truncated: np.ndarray  # never where terminated
    last: np.ndarray  # the last observation of each truncated copy


class Envs(Protocol):
    """Copies of an environment."""

    def reset(self, seed: int) -> np.ndarray:
        """Start copy i with ``seed + i``, and return the encoded observations."""

    def step(self, actions: Actions) -> Step:
        """Step every copy."""

    def state_dict(self) -> Any:
        """The copies' state, or None if it cannot be saved."""

    def load_state_dict(self, state: Any) -> None:
        """Restore ``state_dict``."""

    def close(self) -> None:
        """Release the copies."""


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed the global generators for a while: some environments draw from them."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


class Serial:
    """Copies that step one after the other."""

    def __init__(self, envs: list[gymnasium.Env], encoder: Encoder, n_objectives: int) -> None:
        self.envs, self.encoder, self.n_objectives = envs, encoder, n_objectives

    def reset(self, seed: int) -> np.ndarray:
        return self.encoder([env.reset(seed=seed + i)[0] for i, env in enumerate(self.envs)])

    def step(self, actions: Actions) -> Step:
        n = len(self.envs)
        rewards = np.empty((n, self.n_objectives))
        terminated, truncated = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
        observations, last = [], [np.empty((0, self.encoder.width), dtype=np.float32)]
        for i, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            observation, reward, ended, cut, _ = env.step(action)
            reward = np.asarray(reward)
            if reward.size != self.n_objectives:
                raise RunError(
                    f"The environment gave {reward.size} rewards after {self.n_objectives} at "
                    "first. Make it return the same number at every step."
                )
            rewards[i] = reward.ravel()
            if ended or cut:
                (terminated if ended else truncated)[i] = True
                if not ended:  # encoded now, since reset may write over the same array
                    last.append(self.encoder([observation]))
                observation = env.reset()[0]
            observations.append(observation)
        return Step(self.encoder(observations), rewards, terminated, truncated, np.vstack(last))

    def state_dict(self) -> None:
        return None

    def load_state_dict(self, state: Any) -> None:
        raise NotImplementedError

    def close(self) -> None:
        for env in self.envs:
            env.close()


class Batched:
    """Our own environments, which step in one call and save their state."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.state_dict, self.load_state_dict = env.state_dict, env.load_state_dict
        self.close = env.close

    def reset(self, seed: int) -> np.ndarray:
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Actions) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        last = info.get("final_obs", observations[:0])
        return Step(observations, rewards.astype(np.float64), terminated, truncated, last)
