import math

import gymnasium
import numpy as np
import pytest

from mogd_envs import EdgeCaching

ID = "mogd/EdgeCaching-v0"


@pytest.mark.parametrize(
    ("cached", "band", "total", "published"), [(0.1, 1, 100, 0.118637), (0.03, 0.4, 30, 0.692045)]
)
def test_outage_agrees_with_a_simulated_point_process(cached, band, total, published):
    rng, users, stations = np.random.default_rng(0), 20_000, 200
    # The areas inside the nearest stations of a Poisson process have exponential gaps.
    areas = rng.exponential(1 / (10 * cached), (users, stations)).cumsum(axis=1)
    power = (rng.exponential(size=areas.shape) * (areas / np.pi) ** -2).sum(axis=1)
    simulated = np.mean(band * np.log2(1 + 20 / total * power) < 1)
    assert EdgeCaching().outage(cached, band, total) == pytest.approx(simulated, abs=0.01)
    assert EdgeCaching().outage(cached, band, total) == pytest.approx(published, abs=1e-6)


def test_a_slot_file_by_file():
    counts = np.array([[1, 2, 5], [4, 4, 2], [1, 1, 1]])
    env = gymnasium.make(ID, popularity=counts, horizon=2, cache_size=1)
    requests, _ = env.reset(seed=0)
    observation, reward, _, _, info = env.step([2, 0.25, 0, 0.1, 5, 1])
    cached, bands = np.array([0.8, 0.2, 0]), [0.1, 2, 1]
    outage = [
        math.erfc(math.pi**2 / 4 * 10 * p * math.sqrt(20 / ((2 ** (1 / w) - 1) * 3.1)))
        for p, w in zip(cached, bands, strict=True)
    ]
    failed = np.array([1, 2, 5]) / 8 * outage
    np.testing.assert_allclose(requests, [1 / 8, 2 / 8, 5 / 8])
    np.testing.assert_allclose(-reward, [failed.sum(), 3.1 / 6, failed @ (1 - cached)], rtol=1e-6)
    following = failed / 2 + (1 - failed.sum() / 2) * counts[1] / 10
    np.testing.assert_allclose(observation, following, rtol=1e-6)
    assert info["bandwidth_mhz"] == pytest.approx(3.1)


def test_the_middle_and_the_zero_action_have_the_known_costs():
    envs = gymnasium.make_vec(ID, 32)
    envs.reset(seed=0)
    costs = -np.mean([envs.step(envs.action_space.high / 2)[1] for _ in range(256)], axis=(0, 1))
    np.testing.assert_allclose(costs, [0.119, 0.5, 0.107], atol=5e-4)
    envs.reset()
    np.testing.assert_allclose(envs.step(envs.action_space.low)[1], [[-1, 0, -1]] * 32)


@pytest.mark.parametrize("name", [ID, "mogd/LQR-v0"])
def test_the_batched_environment_is_the_single_one(name):
    batched, singles = (
        gymnasium.make_vec(name, 3, horizon=4),
        [gymnasium.make(name, horizon=4) for _ in range(3)],
    )
    batched.action_space.seed(0)
    firsts = [env.reset(seed=7 + i)[0] for i, env in enumerate(singles)]
    np.testing.assert_array_equal(batched.reset(seed=7)[0], firsts)
    for t in range(1, 10):
        actions = batched.action_space.sample()
        observations, rewards, terminated, truncated, _ = batched.step(actions)
        for i, env in enumerate(singles):
            single = env.step(actions[i]) if t % 5 else (env.reset()[0], 0, False, False)
            np.testing.assert_allclose(observations[i], single[0], rtol=1e-6)
            np.testing.assert_allclose(rewards[i], single[1], rtol=1e-6)
            assert (terminated[i], truncated[i]) == single[2:4] == (False, t % 5 == 4)
            assert observations[i] in env.observation_space
            assert rewards[i] in env.unwrapped.reward_space


def test_a_trace_from_a_file(tmp_path):
    np.save(tmp_path / "counts.npy", [[1, 3], [2, 2], [9, 1]])
    env = gymnasium.make(ID, popularity=tmp_path / "counts.npy", horizon=1)
    assert env.reset(options={"start": 1})[0].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"popularity": "missing.npy"}, "Cannot read popularity"),
        ({"popularity": np.ones((10, 3))}, "more slots than horizon"),
        ({"popularity": -np.ones((300, 3))}, "negative"),
        ({"popularity": np.zeros((300, 3))}, "Slot 0"),
        ({"n_files": 0}, "n_files=0"),
        ({"retry": 2}, "retry=2"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        gymnasium.make(ID, **settings)
