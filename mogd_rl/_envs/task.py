"""An environment as the learner meets it: its interface, and a way to open copies of it."""

from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mogd_rl._envs.copies import Batched, Envs, Serial, global_seed
from mogd_rl._envs.observations import Encoder
from mogd_rl._envs.registry import adopt, find_env, make_env
from mogd_rl._envs.spaces import Description, describe
from mogd_rl._envs.workers import Workers
from mogd_rl._errors import InputError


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


@dataclass
class Task:
    """How to make an environment, and what it looks like. It can be sent to another process."""

    spec: EnvSpec
    kwargs: dict[str, Any]
    interface: Interface

    @property
    def batched(self) -> bool:
        """Whether many copies cost hardly more than one."""
        return str(self.spec.vector_entry_point).startswith("mogd_envs:")

    @property
    def time_limit(self) -> int | None:
        """The most steps in an episode, if that is known."""
        return self.kwargs.get("max_episode_steps") or self.spec.max_episode_steps

    def open(self, n: int, workers: int = 0) -> Envs:
        """``n`` copies, in so many subprocesses."""
        adopt(self.spec)
        if workers:
            return Workers(self.open, n, workers)
        if self.batched:
            mode = gymnasium.vector.AutoresetMode.SAME_STEP
            return Batched(gymnasium.make_vec(self.spec, n, autoreset_mode=mode, **self.kwargs))
        envs = [make_env(self.spec, self.kwargs) for _ in range(n)]
        return Serial(envs, Encoder(self.interface.observations), len(self.interface.objectives))


def find_task(name: str, kwargs: dict[str, Any]) -> Task:
    """Read the spaces, and take one step: only a real reward tells the number of objectives."""
    spec = find_env(name)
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
    return Task(spec, kwargs, Interface(observations, actions, names))
