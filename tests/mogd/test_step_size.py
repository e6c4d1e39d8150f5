"""Theorem 1, on problems with known answers."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import theorem
from mogd import DecayingStepSize, MinNormOptimizer, SafeStepSize, min_norm_weights
from mogd_envs import Quadratics
from tests.mogd.plain import TEXTBOOK, step


def path(problem, steps, until=None, **options):
    x = torch.full((problem.dim,), 3.0, dtype=torch.float64, requires_grad=True)
    opt = MinNormOptimizer([x], problem.n_objectives, **options)
    points = [x.detach().clone()]
    while len(points) <= steps and not (until and until(x)):
        step(opt, problem.losses(x))
        points.append(x.detach().clone())
    return points


def clamped_closed_form(gramian):
    weights = torch.linalg.lstsq(gramian, torch.ones_like(gramian[:, :1])).solution[:, 0].clamp(0)
    return weights / weights.sum()


def check_noise_free_theorem(problem, **options):
    points = path(problem, 150, **TEXTBOOK | options)
    for before, after in pairwise(map(problem.values, points)):
        assert (after <= before * (1 + 1e-12)).all()
    assert problem.distance(points[-1]) < 1e-6
    squares = [float((point - points[-1]).square().sum()) for point in points]
    for before, after in pairwise(squares):
        assert after <= (1 - problem.strong_convexity / problem.smoothness) * before + 1e-12


@settings(max_examples=12)
@given(n=st.integers(2, 6), seed=st.integers(0, 10**6), exponent=st.floats(-3, 3))
def test_without_noise_every_loss_falls_and_the_run_contracts(n, seed, exponent):
    problem = Quadratics(n, 8, condition=4, scales=10**exponent, seed=seed)
    check_noise_free_theorem(problem, step_size=SafeStepSize(problem.smoothness, 0))


@pytest.mark.parametrize(
    "fault", [{"lr": 3.0}, {"step_size": SafeStepSize(1, 0), "weighting": clamped_closed_form}]
)
def test_the_noise_free_check_can_fail(fault):
    with pytest.raises(AssertionError):
        check_noise_free_theorem(Quadratics(4, 8, condition=4), **fault)


def test_no_loss_rises_under_the_defaults_either():
    problem = Quadratics(3, 8, scales=[1e-3, 1, 1e3])
    rule = SafeStepSize(problem.scales.tolist(), 0)
    points = path(problem, 300, base=torch.optim.SGD, averaging=0, step_size=rule)
    for before, after in pairwise(map(problem.values, points)):
        assert (after <= before * (1 + 1e-12)).all()
    assert problem.distance(points[-1]) < 1e-3


def noisy_curves(rule, marks=(3, 30, 100, 600), runs=6):
    curves = theorem.mean_curves([theorem.run(rule, marks, seed) for seed in range(runs)], marks)
    assert (curves.measured <= curves.bound).all()
    return curves.measured


def test_under_noise_the_decaying_rule_converges_and_a_constant_rate_levels_off():
    decaying, constant = noisy_curves("decaying"), noisy_curves("constant", (30, 100, 200))
    assert decaying[-1] < decaying[1] / 10
    assert decaying[-1] < constant[-1] / 4
    assert constant[-1] > constant[0] / 3


def test_the_noisy_check_can_fail():
    with pytest.raises(AssertionError):
        noisy_curves(3.0, (3, 30), runs=2)


@pytest.mark.parametrize(("noise", "rate"), [(0, 1 / 4), (0.1, 1 / 4), (8, 0.8 / (4 * 8))])
def test_the_rate_is_the_theorems(noise, rate):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = MinNormOptimizer([x], 2, step_size=SafeStepSize(4, noise), **TEXTBOOK)
    step(opt, [x[0], 2 * x[1]])
    assert x.tolist() == pytest.approx([-0.8 * rate, -0.4 * rate])


def test_the_decaying_rate_follows_its_power():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    opt = MinNormOptimizer([x], 1, step_size=DecayingStepSize(2, 0, power=1), **TEXTBOOK)
    for _ in range(4):
        step(opt, [x])
    assert x.item() == pytest.approx(-(1 + 1 / 2 + 1 / 3 + 1 / 4) / 2)


@pytest.mark.parametrize(
    "options", [TEXTBOOK, {"base": torch.optim.SGD}], ids=["textbook", "defaults"]
)
@pytest.mark.parametrize("smoothness", [1e-3, 1, 1e3])
def test_estimated_constants_cost_at_most_five_times_the_steps(smoothness, options):
    problem = Quadratics(3, 8, scales=smoothness, seed=round(np.log10(smoothness)) + 3)

    def stationary(x):
        rows = (problem.hessians @ (x.detach() - problem.centers)[..., None])[..., 0].numpy()
        return np.linalg.norm(min_norm_weights(rows @ rows.T) @ rows) < 1e-3

    known = len(path(problem, 2000, stationary, step_size=SafeStepSize(smoothness, 0), **options))
    estimated = len(path(problem, 5 * known, stationary, step_size=SafeStepSize(), **options))
    assert known < 2000
    assert estimated <= 5 * known


def test_estimated_constants_come_near_the_set_under_noise():
    problem = Quadratics(2, 5, condition=3, noise=0.3, scales=100)
    points = path(problem, 500, base=torch.optim.SGD, step_size=DecayingStepSize())
    assert problem.distance(points[-1]) < problem.distance(points[0]) / 10


def test_another_base_warns_once():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="plain SGD") as caught:
        opt = MinNormOptimizer([x], 2, step_size=SafeStepSize(1, 0))
        for _ in range(3):
            step(opt, x.square())
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [("smoothness", x) for x in (-1, 0, np.inf, np.nan)]
    + [("noise", x) for x in (-1, np.inf, np.nan)],
)
def test_a_bad_constant_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name}={value}"):
        SafeStepSize(**{name: value})
