import gymnasium
import numpy as np
from scipy.linalg import solve_discrete_are

from mogd_envs import LQR


def test_the_first_gain_of_a_long_horizon_solves_the_algebraic_riccati_equation():
    model, weights, gamma = LQR(3, horizon=200), [0.5, 0.3, 0.2], 0.9
    q, r = np.tensordot(weights, model.Q, 1), np.tensordot(weights, model.R, 1)
    a, b = gamma**0.5 * model.A, gamma**0.5 * model.B
    value = solve_discrete_are(a, b, q, r)
    expected = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
    np.testing.assert_allclose(model.optimal_gains(weights, gamma)[0], expected, atol=1e-9)


def test_a_played_optimal_policy_earns_its_point_of_the_front():
    envs, model = gymnasium.make_vec("mogd/LQR-v0", 4000), LQR()
    states, total = envs.reset(seed=0)[0], 0
    for t, gain in enumerate(model.optimal_gains([0.7, 0.3], 0.96)):
        states, rewards, *_ = envs.step(-states @ gain.T)
        total += 0.96**t * rewards.mean(axis=0)
    front = gymnasium.make("mogd/LQR-v0").unwrapped.pareto_front(0.96)
    np.testing.assert_allclose(total, front[30], rtol=0.03)
