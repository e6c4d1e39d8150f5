"""Environments with the habits of real ones. Each pays for the action that it shows."""

from typing import ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

HERE = __name__


class Echo(gymnasium.Env):
    """Four steps, of which each pays ``fee`` whatever is done, and 1 more for the right action."""

    metadata: ClassVar = {"render_modes": ["rgb_array"], "render_fps": 5}
    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, fee=3.0, length=4, render_mode=None):
        self.fee, self.length, self.render_mode, self.closed = fee, length, render_mode, False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.shown = 0, 0
        return self.observe(), {}

    def step(self, action):
        assert not self.closed
        self.time += 1
        reward, info = self.pay(float(action == self.shown))
        return self.observe(), reward, False, self.time == self.length, info

    def observe(self):
        self.shown = int(self.np_random.integers(2))
        return self.shown

    def pay(self, right):
        return [right, self.fee], {}

    def render(self):
        return np.full((6, 8, 3), 50 * self.time, np.uint8)

    def close(self):
        self.closed = True


class CartPole(Echo):
    """It shares its name with one of Gymnasium's ids."""


class Limited(Echo):
    """Its id, which has its name, ends episodes sooner."""


class Ledger(Echo):
    """A dict as the reward, with keys in changing order, and an info of many kinds."""

    def pay(self, right):
        pairs = [("time", self.time), ("fee", self.fee)]
        info = {"wear": np.float32(2), "parts": {"a": 5, "b": [6, 7]}, "label": "x", "ok": True}
        info |= {"bonus": 10} if self.time == self.length else {}
        return dict(pairs[:: 1 if self.time % 2 else -1]), info


class Costly(Echo):
    """A cost as the third of six values."""

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.fee, 0.5, *rest


class Seats(Echo):
    """Only ``seats`` copies may be open at once."""

    taken = 0

    def __init__(self, seats):
        if Seats.taken == seats:
            raise OSError("no seat is free")
        Seats.taken += 1
        super().__init__()

    def close(self):
        Seats.taken -= not self.closed
        super().close()


class Hungry(Echo):
    """Uses up its argument."""

    def __init__(self, fees):
        super().__init__(fee=min(fees.pop(), 99))


class Brittle(Echo):
    def observe(self):
        self.age = getattr(self, "age", 0) + 1
        if self.age == 60:
            raise ArithmeticError("the mesh\nfolded")
        return super().observe()


class Gauges(Echo):
    """A stack of tables, far from zero, in which one layer reads a little high."""

    observation_space = spaces.Box(0, 1e5, (2, 16, 16))

    def observe(self):
        table = np.full((2, 16, 16), 5e4, np.float32)
        table[super().observe()] += 20
        return table


class Gated(Echo):
    """Two choices and a number. A masked option raises, and higher options pay more."""

    action_space = spaces.Tuple([spaces.MultiDiscrete([3, 2]), spaces.Box(0, 1, (1,))])

    def __init__(self, source):
        super().__init__()
        self.source = source
        if source == "method":
            self.action_masks = lambda: np.concatenate(self.mask)
        if source == "observation":
            self.observation_space = spaces.Dict(action_mask=spaces.MultiBinary(5))

    def reset(self, *, seed=None, options=None):
        return self.masked(super().reset(seed=seed)[0])

    def step(self, action):
        assert all(mask[k] for mask, k in zip(self.mask, action[0], strict=True))
        self.time += 1
        observation, info = self.masked(0)
        return observation, float(action[0].sum()), False, self.time == self.length, info

    def masked(self, observation):
        self.mask = np.int8([[1, 1, 0], [1, 0, 1]][self.time % 2]), np.int8([1, self.time % 2])
        if self.source == "observation":
            observation = {"action_mask": np.concatenate(self.mask)}
        return observation, {"action_mask": (self.mask, None)} if self.source == "info" else {}


class Doubled(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 2 * np.array(reward)


def plus_one(env):
    return gymnasium.wrappers.TransformReward(env, lambda reward: np.add(reward, 1))


def twice(env):
    return gymnasium.wrappers.TransformReward(env, lambda reward: [reward, -reward])


def dear():
    return Echo(fee=7)


class Counter(gymnasium.Env):
    """Shows its time. Episodes of two to four steps end in either way."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)

    def __init__(self, mode=None):
        self.time = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.length = 0, self.np_random.integers(2, 5)
        return np.float32([0]), {}

    def step(self, action):
        self.time += 1
        over = self.time == self.length
        return np.float32([self.time]), self.time, over and self.time == 3, over, {}


def counters(num_envs, mode):
    return SyncVectorEnv([Counter] * num_envs, autoreset_mode=AutoresetMode[mode])


gymnasium.register("Limited-v0", Limited, max_episode_steps=2)
gymnasium.register("Costly-v0", Costly, max_episode_steps=3)
gymnasium.register("Counter-v0", Counter, vector_entry_point=counters)
