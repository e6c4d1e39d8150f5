"""Short runs on tasks with known answers."""

import gymnasium
import numpy as np
import pytest
from scipy.optimize import linprog

from mogd_rl import evaluate


def lead_of_the_front(returns, env, gamma):
    """The largest share by which a mix of the known front's points is better on every objective."""
    front = np.array(gymnasium.make(env, disable_env_checker=True).unwrapped.pareto_front(gamma))
    n, returns = len(front), np.array(returns)
    better = {"A_ub": np.c_[-front.T, np.abs(returns)], "b_ub": -returns}
    mix = {"A_eq": [[1] * n + [0]], "b_eq": [1], "bounds": [(0, 1)] * n + [(None, None)]}
    return -linprog([0] * n + [-1], **better, **mix).fun


@pytest.mark.filterwarnings("ignore:reward_scale has no effect")
def test_edge_caching_improves_every_cost_whatever_the_units(train):
    scales = ("1,1,1", "1,10,0.1", "1e-5,1,1e4")
    runs = [train(total_steps=40_000, n_envs=16, reward_scale=scale) for scale in scales]
    assert (np.array(runs[0].after.mean_return) > runs[0].before.mean_return).all()
    assert runs[0].after.mean_return[0] > -0.1 * 256
    for run in runs[1:]:
        assert run.after.mean_return == pytest.approx(runs[0].after.mean_return, rel=0.01)


@pytest.mark.filterwarnings("ignore:reward_scale has no effect")
def test_a_raw_sum_depends_on_units_and_a_normalised_one_does_not(train):
    def returns(**settings):
        return train(algo="so-a2c", total_steps=2048, **settings).after.mean_return

    assert returns(reward_scale="1,100,1") == pytest.approx(returns(), rel=1e-4)
    scaled = returns(normalize_rewards=False, reward_scale="1,100,1")
    assert scaled == pytest.approx(returns(normalize_rewards=False, weights="1,100,1"), rel=1e-4)
    assert scaled[1] > returns(normalize_rewards=False)[1] + 0.1


def test_lqr_comes_near_the_exact_front(train):
    run = train(env="mogd/LQR-v0", total_steps=60_000, gamma=0.96)
    returns = evaluate(run, 1000).mean_discounted_return
    assert abs(lead_of_the_front(returns, "mogd/LQR-v0", run.config.gamma)) < 0.1


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize("env", ["deep-sea-treasure-v0", "fruit-tree-v0"])
def test_the_stochastic_policy_reaches_the_known_front(train, env):
    run = train(env=env, gamma=0.99, total_steps=100_000, n_envs=16)
    returns = evaluate(run, 500, stochastic=True).mean_discounted_return
    assert lead_of_the_front(returns, env, 0.99) < 0.05
    if env == "deep-sea-treasure-v0":
        # Which point of the front a run ends on varies by seed, but it is neither of the two ends.
        assert returns[0] > 2.6  # the random policy's treasure. The nearest one is worth 0.7
        assert returns[1] > -16  # the way to the farthest one costs 17.4


def test_resources_come_home(train):
    run = train(env="resource-gathering-v0", total_steps=100_000, n_envs=16)
    _, gold, gems = evaluate(run, 200).mean_return
    assert max(gold, gems) > 0.5


def test_ppo_solves_cartpole(train):
    run = train(env="CartPole-v1", algo="so-ppo", total_steps=30_000, n_envs=8)
    assert evaluate(run, 8).mean_return[0] >= 475


@pytest.mark.parametrize("algo", ["mo-a2c", "mo-ppo"])
def test_an_image_and_a_label_decide_a_choice_and_a_number(train, algo):
    budgets = {
        "mo-a2c": {"total_steps": 20_000},
        "mo-ppo": {"total_steps": 2000, "n_minibatches": 2},
    }
    run = train(env="tests.mogd_rl.toys:Match-v0", algo=algo, n_steps=16, lr=1e-3, **budgets[algo])
    hits, miss = evaluate(run).mean_return
    assert hits == 1
    assert miss > -0.7  # the untrained policy has -2


@pytest.mark.filterwarnings("ignore:The simulator will take")
@pytest.mark.parametrize(
    "span", [{}, {"reference": "0,0", "ideal": "1,1000"}], ids=["measured", "given"]
)
def test_a_preference_sets_the_proportion_of_the_gains(train, span):
    run = train(env="tests.mogd_rl.toys:Circle-v0", preference="1,2", total_steps=20_000, **span)
    first, second = run.after.mean_return
    assert first / (first + second / 1000) == pytest.approx(1 / 3, abs=0.04)
