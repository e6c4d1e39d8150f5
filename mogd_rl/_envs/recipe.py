"""How one copy of a user's environment is made."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from mogd_rl._envs.registry import adopt
from mogd_rl._errors import InputError, described
from mogd_rl._names import name_of, resolve

COST = "cost"  # the key of info that takes the third of a step's six values


@dataclass
class Recipe:
    """Makes copies, in any process. Names are resolved there, where they may need importing."""

    maker: EnvSpec | str | Callable[..., Any] | gymnasium.Env
    kwargs: dict[str, Any]
    wrappers: Sequence[str | Callable[..., Any]] = ()
    six_values: bool = False  # whether a step returns a cost after the reward

    @property
    def name(self) -> str:
        """For messages."""
        return self.maker.id if isinstance(self.maker, EnvSpec) else name_of(self.maker)

    @property
    def time_limit(self) -> int | None:
        """The limit that the arguments or the registration set."""
        limit = self.kwargs.get("max_episode_steps") or getattr(self.maker, "max_episode_steps", 0)
        return limit if isinstance(limit, int | float) and limit > 0 else None  # type: ignore[return-value]

    def make(self) -> Any:
        """One copy, whose steps have five values."""
        return self.wrap(self.bare())

    def bare(self) -> Any:
        """One copy without the time limit and the wrappers, which need a step of five values."""
        kwargs, maker = deepcopy(self.kwargs), self.maker  # a constructor may change its arguments
        if isinstance(maker, str):
            maker = resolve(maker, "env")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(precision lowered|possible render_modes)")
                env = _made(maker, kwargs)
        except Exception as error:  # whatever the user's constructor raises
            remedy = "Check env_kwargs" if self.kwargs else "Check that it is installed in full"
            raise InputError(f"Cannot make {self.name!r}: {described(error)}. {remedy}.") from error
        return _checked(env, self.name)

    def wrap(self, env: Any) -> Any:
        """The rest of `make`."""
        if self.six_values:
            env = _CostInInfo(env)
        if self.time_limit and not _limits_itself(self.maker):
            env = gymnasium.wrappers.TimeLimit(env, int(min(self.time_limit, 2**62)))
        for wrapper in self.wrappers:
            name = name_of(wrapper)
            wrap = resolve(wrapper, "wrappers") if isinstance(wrapper, str) else wrapper
            try:
                env = wrap(env)
            except Exception as error:
                raise InputError(
                    f"Cannot apply the wrapper {name!r}: {described(error)}. It is called with the "
                    "environment alone, so give a function for one that takes more arguments."
                ) from error
            env = _checked(env, name)
        return env


def _limits_itself(maker: Any) -> bool:
    """Wrappers that come with a registration belong outside its time limit."""
    return isinstance(maker, EnvSpec) and bool(maker.additional_wrappers)


def _made(maker: Any, kwargs: dict[str, Any]) -> Any:
    if isinstance(maker, EnvSpec):
        adopt(maker)
        if not _limits_itself(maker):
            kwargs.pop("max_episode_steps", None)
            maker = replace(maker, max_episode_steps=None)
        # Gymnasium's checker takes a vector of rewards for a mistake.
        spec = replace(maker, order_enforce=False)
        return gymnasium.make(spec, **{"disable_env_checker": True, **kwargs})
    if not (callable(maker) and "max_episode_steps" in inspect.signature(maker).parameters):
        kwargs.pop("max_episode_steps", None)
    if kwargs and not callable(maker):
        raise TypeError("an instance takes no arguments")
    return maker(**kwargs) if callable(maker) else maker


def _checked(env: Any, name: str) -> Any:
    if isinstance(env, gymnasium.vector.VectorEnv) or hasattr(env, "step_async"):
        raise InputError(f"{name!r} gives a vector environment. Give one copy, and set n_envs.")
    if isinstance(env, gymnasium.Env):
        return env
    if not all(hasattr(env, part) for part in ("observation_space", "action_space", "step")):
        raise InputError(f"{name!r} gave a {type(env).__name__}. Make it return a gymnasium.Env.")
    return _Lookalike(env)


class _CostInInfo(gymnasium.Wrapper):
    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, COST: cost}


class _Lookalike(gymnasium.Env):
    """An object with an environment's methods, as the instance that wrappers insist on."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        for name in ("reset", "step", "render", "close", "metadata", "render_mode"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)


def core(env: Any) -> object:
    """The user's own object inside all wrappers."""
    return env.unwrapped.inner if isinstance(env.unwrapped, _Lookalike) else env.unwrapped
