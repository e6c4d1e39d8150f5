"""SAC on small tasks whose answers are known."""

import tracemalloc

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

from mogd_rl import InputError
from mogd_rl._policy.shaping import encode_levels
from tests.mogd_rl.learn.trainers import Curve, trained, trainer
from tests.mogd_rl.runs import weights
from tests.mogd_rl.toys import TOY, Scatter

SMALL = {"algo": "mo-sac", "actor_hidden": (32,), "critic_hidden": (32, 32), "batch_size": 64}
SMALL |= {"n_steps": 8, "lr": 3e-3, "critic_lr": 3e-3, "replay_ratio": 0.5}


def point(run, **options):
    (angle,) = run.policy.predict(0, **options)
    return np.cos(angle), np.sin(angle)


def test_a_sum_ends_at_its_maximum():
    sums = {"algo": "so-sac", "weights": (3, 0.004), "normalize_rewards": False}
    run = trained(env=Curve, total_steps=2000, **SMALL | sums)
    assert point(run) == pytest.approx((0.6, 0.8), abs=0.05)


@pytest.mark.parametrize(
    "aim",
    [
        {"at_least": {"y": 800}},
        {"preference": (3, 4), "reference": (0, 0), "ideal": (1, 1000)},
    ],
    ids=["constraint", "preference"],
)
def test_an_aim_is_reached(aim):
    run = trained(env=Curve, total_steps=6000, **SMALL | aim)
    assert point(run) == pytest.approx((0.6, 0.8), abs=0.06)


def test_one_policy_follows_preferences_on_a_straight_front():
    """A weighted sum would choose an end."""
    span = {"reference": (0, 0), "ideal": (1, 1000), "env_kwargs": {"power": 1}}
    run = trained(env=Curve, total_steps=4000, conditioned=True, **SMALL | span)
    for share in (0.25, 0.5, 0.75):
        x, y = point(run, preference=[share, 1 - share])
        assert x / (x + y) == pytest.approx(share, abs=0.1)


class Walk(gymnasium.Env):
    """Six steps, which must all be long to arrive. One shaping reward leads there, one away."""

    observation_space, action_space = spaces.Box(0, 6, (2,)), spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.state = np.zeros(2, np.float32)
        return self.state, {}

    def step(self, action):
        self.state = np.maximum(np.add(self.state, [1, action[0]]), 0).astype(np.float32)
        over = bool(self.state[0] == 6)
        rewards = {"arrived": over * (self.state[1] > 5), "way": action[0], "rest": -9 * action[0]}
        return self.state, rewards, over, False, {}


def test_a_goal_is_reached_past_a_shaping_reward_that_misleads():
    algorithm = trained(env=Walk, goal="arrived", total_steps=9000, **SMALL).algorithm
    env = Walk()
    state, _ = env.reset()
    for _ in range(6):
        state, rewards, *_ = env.step(algorithm.policy.predict(state))
    assert rewards["arrived"]
    assert algorithm.metrics()["effect/way"] > 2
    steps = []
    for levels in ([2, 0], [0, 2]):  # each replayed step has trained both
        algorithm.policy.default_context = encode_levels(np.array(levels))
        steps.append(algorithm.policy.predict([1, 0])[0])
    assert steps[0] > steps[1]


class Loan(gymnasium.Env):
    """The first action is paid back, and more, six steps later. Each step also pays 1."""

    observation_space = spaces.Box(-1, 6, (2,))
    action_space = spaces.Box(0, 1, (1,))

    def __init__(self, ends):
        self.ends = ends

    def reset(self, *, seed=None, options=None):
        self.time = self.lent = 0
        return np.float32([0, 0]), {}

    def step(self, action):
        self.lent = self.lent if self.time else float(action[0])
        rewards = [self.lent * {0: -1, 6: 4}.get(self.time, 0), 1]
        self.time, over = (self.time + 1) % 7, self.time == 6
        state = np.float32([self.time, self.lent * (not over)])
        return state, rewards, over and self.ends, over and not self.ends, {}


@pytest.mark.parametrize(("ends", "td_steps"), [(True, 3), (False, 3), (True, 1)])
def test_values_reach_beyond_a_window_and_a_time_limit_but_not_beyond_an_end(ends, td_steps):
    targets = {"gamma": 0.9, "tau": 0.05, "td_steps": td_steps}
    run = trained(env=Loan, env_kwargs={"ends": ends}, total_steps=4000, **SMALL | targets)
    algorithm, start = run.algorithm, np.float32([[0, 0]])
    assert algorithm.policy.predict(start[0]) > 0.9
    inputs = torch.from_numpy(algorithm.policy.inputs(start, np.empty((1, 0))))
    with torch.no_grad():
        values = (
            algorithm.critic.values(inputs, torch.ones(1, 1))[0].numpy() * algorithm.value_units
        )
    assert values[1] == pytest.approx(10 * (1 - ends * 0.9**7), rel=0.05)


@pytest.mark.parametrize(
    "settings",
    [{}, {"algo": "so-sac"}, {"conditioned": True}, {"goal": "cost_0"}, {"at_least": "cost_0=-9"}],
    ids=["min-norm", "sum", "conditioned", "goal", "constraint"],
)
def test_units_change_no_bit(settings):
    """Powers of two round alike."""
    settings = SMALL | {"env": "mogd/LQR-v0", "total_steps": 384, "n_envs": 2} | settings
    one, other = (trained(reward_scale=x, **settings).algorithm for x in ((1, 1), (2**40, 2**-40)))
    assert torch.equal(weights(one.policy), weights(other.policy))
    assert one.temperature.alpha == other.temperature.alpha
    with trainer(**settings) as fresh:
        assert not torch.equal(weights(one.policy), weights(fresh.policy))


def test_windows_are_the_steps_that_followed_in_the_same_episode():
    """Against a plain log of all steps, in a buffer that has wrapped around and been restarted."""
    kwargs = {"observations": "box", "actions": "box", "length": 7}
    with trainer(env=TOY, env_kwargs=kwargs, buffer_size=80, **SMALL) as run:
        replay, log = run.algorithm.replay, []
        for k in range(5):
            if k == 4:
                run.collector.start(run.envs, 1)
            rollout = run.collector.collect(8)
            rollout.rewards[:] = np.random.default_rng(k).normal(size=rollout.rewards.shape)
            replay.add(rollout)
            lasts = iter(rollout.final_observations)
            for t, c in np.ndindex(8, 4):
                cut = rollout.truncated[t, c]
                after = next(lasts) if cut else rollout.observations[t + 1, c]
                stops = cut or (k >= 3 and t == 7)
                log.append((rollout.observations[t, c], rollout.rewards[t, c], after, stops))
    windows, seen = replay.sample(np.random.default_rng(0), 1000, 3, 0.5), set()
    places = {step[0].tobytes(): i for i, step in enumerate(log)}
    for first, _, total, _, following, discount, _ in zip(*windows, strict=True):
        seen.add(i := places[first.tobytes()])
        steps = [log[i]]
        while len(steps) < 3 and not steps[-1][3]:
            steps.append(log[i + 4 * len(steps)])
        np.testing.assert_allclose(total, sum(0.5**k * x[1] for k, x in enumerate(steps)))
        assert (following.tolist(), discount) == (steps[-1][2].tolist(), 0.5 ** len(steps))
    assert seen == set(range(80, 160))


@pytest.mark.parametrize("aim", [{}, {"goal": "0"}, {"goal": "0", "at_least": "1=-9"}])
def test_many_rewards_take_no_square_matrix_for_each_row(aim):
    names = [str(k) for k in range(40)]
    settings = SMALL | {"env_kwargs": {"names": names}, "total_steps": 64, "replay_ratio": 1} | aim
    with trainer(env=Scatter, **settings) as run:
        run.iterate()
        tracemalloc.start()
        run.iterate()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    rows = 4 * 8 * 64  # in the batches of one rollout
    assert peak < rows * 40 * 40 * 8 / 2


@pytest.mark.parametrize("actions", ["discrete", "dict", "small integers"])
def test_other_actions_are_sent_to_ppo(actions):
    with pytest.raises(InputError, match=r"continuous actions.*so-ppo"):
        trainer(env=TOY, env_kwargs={"actions": actions}, algo="so-sac")
