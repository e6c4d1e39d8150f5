"""Copies of an environment, stepped together.

Gymnasium's own vector environments refuse vector rewards, or spend a step on each reset. Here a
copy that ends is reset within the same step, and its true last observation is kept.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from mogd_rl._errors import InputError, RunError
from mogd_rl._observations import Encoder
from mogd_rl._registry import make_env
from mogd_rl._spaces import Description, describe

Actions = Sequence[Any] | np.ndarray


@dataclass
class Interface:
    """What a learner needs to know about an environment, as plain data."""

    observations: Description
    actions: Description
    objectives: list[str]

    def check_matches(self, saved: "Interface") -> None:
        """Refuse an environment that is no longer the one that a run was trained on."""
        same_spaces = (self.observations, self.actions) == (saved.observations, saved.actions)
        if not same_spaces or len(self.objectives) != len(saved.objectives):
            raise InputError(
                "The environment's spaces or rewards have changed since this run was saved. "
                "Restore the environment, or train a new run."
            )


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


def inspect_env(spec: EnvSpec, kwargs: dict[str, Any]) -> Interface:
    """Read the spaces, and take one step: only a real reward tells the number of objectives."""
    with closing(make_env(spec, kwargs)) as env, global_seed(0):
        observations = describe(env.observation_space, "observation")
        actions = describe(env.action_space, "action")
        env.reset(seed=0)
        env.action_space.seed(0)
        reward = env.step(env.action_space.sample())[1]
        try:
            n = np.asarray(reward, dtype=np.float64).size
        except (TypeError, ValueError):
            n = 0
        if not n or reward is None:
            raise InputError(f"The reward is {reward!r}. Return a number, or a list of numbers.")
        names = []
        with suppress(AttributeError, TypeError):
            names = [str(name) for name in env.get_wrapper_attr("objective_names")]
    if len(names) != n or len(set(names)) != n:
        names = [f"reward_{j}" for j in range(n)]
    return Interface(observations, actions, names)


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


def is_batched(spec: EnvSpec) -> bool:
    """Whether this is one of our environments, which step in one call and save their state."""
    return str(spec.vector_entry_point).startswith("mogd_envs:")


def make_envs(spec: EnvSpec, kwargs: dict[str, Any], interface: Interface, n: int) -> Envs:
    """``n`` copies in this process."""
    return (_Batched if is_batched(spec) else _Serial)(spec, kwargs, interface, n)


class _Serial:
    def __init__(self, spec: EnvSpec, kwargs: dict[str, Any], interface: Interface, n: int) -> None:
        self.envs = [make_env(spec, kwargs) for _ in range(n)]
        self.encoder, self.n_objectives = Encoder(interface.observations), len(interface.objectives)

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


class _Batched:
    def __init__(self, spec: EnvSpec, kwargs: dict[str, Any], interface: Interface, n: int) -> None:
        mode = AutoresetMode.SAME_STEP
        self.env = env = cast(Any, gymnasium.make_vec(spec, n, autoreset_mode=mode, **kwargs))
        self.state_dict, self.load_state_dict = env.state_dict, env.load_state_dict
        self.close = env.close

    def reset(self, seed: int) -> np.ndarray:
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Actions) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        last = info.get("final_obs", observations[:0])
        return Step(observations, rewards.astype(np.float64), terminated, truncated, last)
