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

from mogd_rl._envs.interface import Interface
from mogd_rl._envs.masks import find_mask, mask_rows
from mogd_rl._errors import RunError

Actions = Sequence[Any] | np.ndarray


class Step(NamedTuple):
    """One step of every copy."""

    observations: np.ndarray  # encoded, and of the new episode where one has ended
    rewards: np.ndarray  # (copies, objectives)
    terminated: np.ndarray
    truncated: np.ndarray  # never where terminated
    last: np.ndarray  # the last observation of each truncated copy
    masks: np.ndarray  # (copies, options) for `observations`. No columns unless `Interface.masked`


class Envs(Protocol):
    """Copies of an environment."""

    def reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Start copy i with ``seed + i``, and return the encoded observations and the masks."""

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

    def __init__(self, envs: list[gymnasium.Env], interface: Interface) -> None:
        self.envs, self.encoder, self.decoder = envs, interface.encoder(), interface.decoder()
        self.n_objectives, self.masked = len(interface.objectives), interface.masked

    def reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        starts = [env.reset(seed=seed + i) for i, env in enumerate(self.envs)]
        return self.encoder([start[0] for start in starts]), self._masks(starts)

    def _masks(self, states: list[Any]) -> np.ndarray:
        if not self.masked:
            return np.empty((len(states), 0), dtype=bool)
        pairs = zip(self.envs, states, strict=True)
        return mask_rows(self.decoder, [find_mask(env, *state) for env, state in pairs])

    def step(self, actions: Actions) -> Step:
        n = len(self.envs)
        rewards = np.empty((n, self.n_objectives))
        terminated, truncated = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
        states, last = [], [np.empty((0, self.encoder.width), dtype=np.float32)]
        for i, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            observation, reward, ended, cut, info = env.step(action)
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
                observation, info = env.reset()
            states.append((observation, info))
        rows, masks = self.encoder([state[0] for state in states]), self._masks(states)
        return Step(rows, rewards, terminated, truncated, np.vstack(last), masks)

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
        self.env, self.masks = env, np.empty((env.num_envs, 0), dtype=bool)
        self.state_dict, self.load_state_dict = env.state_dict, env.load_state_dict
        self.close = env.close

    def reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        return self.env.reset(seed=seed)[0], self.masks

    def step(self, actions: Actions) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        last = info.get("final_obs", observations[:0])
        return Step(
            observations, rewards.astype(np.float64), terminated, truncated, last, self.masks
        )
