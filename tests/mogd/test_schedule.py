"""How often the defaults measure, and what they notice in between."""

import pytest
import torch

from mogd import MinNormOptimizer
from tests.mogd.plain import Net, batch, eased, grads, step


def run(factor, steps=200, n=3, **options):
    """For each step: the trunk's passes, the gradient's norm, and the last loss's part in it."""
    net, rows = Net(n), []
    opt = MinNormOptimizer(net.parameters(), n, lr=1e-4, **options)
    for t in range(steps):
        x, y = batch(t, 64, n)
        z, passes = net.trunk(x), []
        z.register_hook(passes.append)
        *losses, last = net.losses(z, y)
        step(opt, [*losses, None if factor(t) is None else factor(t) * last])
        rows.append(
            (
                len(passes),
                float(grads(net.trunk).norm()),
                float(opt.coefficients[-1]) * (factor(t) or 0),
            )
        )
    return torch.tensor(rows).T


@pytest.mark.parametrize(("n", "most"), [(3, 1.25), (10, 1.35)])
def test_most_steps_take_one_pass(n, most):
    passes, _, _ = run(lambda t: 1, 200, n)
    assert passes[100:].mean() < most


@pytest.mark.parametrize(
    "options", [{"refresh_every": 1}, {"averaging": 0}, {"normalize": False}], ids=str
)
def test_the_exact_forms_take_one_pass_for_each_loss(options):
    assert run(lambda t: 1, 12, **options)[0].tolist() == [3] * 12


@pytest.mark.parametrize("when", [47, 55])  # on a step that measures anyway, and between two
@pytest.mark.parametrize("change", [1e-6, 1e6])
def test_a_change_of_units_is_noticed(change, when):
    _, norms, parts = run(lambda t: change if t >= when else 1, 70)
    assert norms.max() < 1.5
    assert (parts[when + 3 :] / parts[when - 1]).log().abs().max() < 0.7


@pytest.mark.parametrize("absent", [0.0, None])
def test_a_loss_that_appears_has_its_say_at_once(absent):
    _, norms, parts = run(lambda t: 1e4 if t >= 55 else absent, 58)
    assert norms.max() < 1.5
    assert (parts[55] / run(lambda t: 1, 56)[2, 55]).log().abs() < 0.7


@pytest.mark.parametrize("absent", [0.0, None])
def test_a_loss_that_vanishes_leaves_its_say_to_the_others(absent):
    x = torch.ones(2, requires_grad=True)
    opt = MinNormOptimizer([x], 2, lr=1e-4)
    for t in range(59):
        step(opt, [x[0], x[1] if t < 55 else absent and absent * x[1]])
    assert x.grad.tolist() == pytest.approx([eased(58), 0])


def test_one_outlier_does_not_mute_its_loss():
    _, norms, parts = run(lambda t: 1e5 if t == 55 else 1, 63)
    assert norms.max() < 1.5
    assert (parts[58:] / parts[54]).log().abs().max() < 0.7


def test_a_loss_that_flickers_keeps_its_say_and_costs_little():
    passes, _, parts = run(lambda t: float(t % 3 == 0), 400)
    assert passes[200:].mean() < 1.6
    assert (parts[201::3] > 0).all()


def test_a_call_for_each_task_is_a_call_with_all():
    ends = []
    for together in (True, False):
        net = Net()
        opt = MinNormOptimizer(net.parameters(), 3)
        for seed in range(25):
            opt.zero_grad()
            for j in [None] if together else range(3):
                losses = net(*batch(seed))
                opt.backward([x if j in (k, None) else None for k, x in enumerate(losses)])
            opt.step()
        ends.append(grads(net))
    torch.testing.assert_close(*ends)


def test_a_gradient_that_grows_under_a_steady_value_makes_no_lasting_spike():
    x = torch.ones(2, requires_grad=True)
    opt, norms = MinNormOptimizer([x], 2, lr=1e-4), []
    for t in range(60):
        step(opt, [x[0], 1e6 + (1 if t >= 55 else 1e-4) * x[1]])
        norms.append(float(x.grad.norm()))
    assert max(norms) < 7
    assert x.grad.tolist() == pytest.approx([eased(59) / 2] * 2, rel=0.2)
