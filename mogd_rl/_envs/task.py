"""An environment as the learner meets it: its interface, and a way to open copies of it."""

from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from mogd_rl._envs.actions import Decoder
from mogd_rl._envs.copies import Batched, Envs, Serial, global_seed
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.masks import find_mask, mask_rows
from mogd_rl._envs.registry import adopt, find_env, make_env
from mogd_rl._envs.spaces import describe
from mogd_rl._envs.workers import Workers
from mogd_rl._errors import InputError


class NoMoreCopies(InputError):
    """The environment could not be opened so often. `Task.most_copies` now says how often."""


@dataclass
class Task:
    """How to make an environment, and what it looks like. It can be sent to another process."""

    spec: EnvSpec
    kwargs: dict[str, Any]
    interface: Interface
    most_copies: int | None = None  # that can be open at once, if that is known to be limited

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
        return Serial(envs, self.interface)


def find_task(name: str, kwargs: dict[str, Any]) -> Task:
    """Read the spaces, and take one step: only a real reward tells the number of objectives."""
    spec = find_env(name)
    with closing(make_env(spec, kwargs)) as env, global_seed(0):
        observations = describe(env.observation_space, "observation")
        actions = describe(env.action_space, "action")
        decoder, mask = Decoder(actions), find_mask(env, *env.reset(seed=0))
        env.action_space.seed(0)
        action = env.action_space.sample()
        if masked := bool(decoder.choices) and mask is not None:
            allowed = np.split(mask_rows(decoder, [mask])[0], np.cumsum(decoder.choices)[:-1])
            numbers = np.zeros((1, decoder.limits.shape[1]))
            action = decoder(numbers, np.array([[part.argmax() for part in allowed]]))[0]
        reward = env.step(action)[1]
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
    return Task(spec, kwargs, Interface(observations, actions, names, masked))
