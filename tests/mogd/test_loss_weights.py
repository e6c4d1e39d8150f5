"""``loss_weights``, the first-order goal of large models, and verdicts."""

import io
import math
import statistics

import pytest
import torch
from torch.testing import assert_close

from mogd import MinNormOptimizer, SafeStepSize
from mogd._weighting.goal.tuned_weights import StepRule
from tests.mogd.plain import Net, batch, combined_step, flat, jacobian
from tests.mogd.test_goal import Ridge


@pytest.fixture(params=["first", "second"])
def order(request, monkeypatch):
    if request.param == "first":
        monkeypatch.setattr("mogd._weighting.goal.second_order.MAX_PARAMETERS", 0)
    return request.param


def named(losses):
    return dict(zip("abc", losses, strict=True))


@pytest.mark.parametrize("own_pass", [False, True])
def test_without_a_goal_the_run_is_that_of_the_sum(own_pass):
    weights = {"b": 30, "c": 0}
    net, twin = Net(), Net()
    opt = MinNormOptimizer(torch.optim.AdamW(net.parameters(), 0.01), loss_weights=weights)
    plain = torch.optim.AdamW(twin.parameters(), 0.01)
    for seed in range(40):
        spike = 1e4 if seed == 30 else 1
        losses = [spike * loss for loss in twin(*batch(seed))]
        plain.zero_grad()
        (losses[0] + 30 * losses[1] + 0 * losses[2]).backward()
        plain.step()
        losses = named([spike * loss for loss in net(*batch(seed))])
        opt.zero_grad()
        opt.backward(losses) if own_pass else opt.combine(losses).backward()
        opt.step()
    assert_close(flat(net.parameters()), flat(twin.parameters()))
    assert opt.loss_weights == {"a": 1} | weights
    assert opt.diagnostics()["loss_weight/b"] == 30


class Sources:
    """A linear model with noisy rows of its own, a good source, a wrong one, and a side head."""

    def __init__(self, seed=0):
        torch.manual_seed(seed)
        self.truth = torch.randn(10)
        self.w = torch.zeros(10, requires_grad=True)
        self.side = torch.zeros(10, requires_grad=True)

    def error(self, truth, noise=0.0, rows=32):
        x = torch.randn(rows, 10)
        return (x @ (self.w - truth) + noise * torch.randn(rows)).square().mean()

    def losses(self):
        return {
            "own": self.error(self.truth, 1.0),
            "good": 1e3 * self.error(self.truth, 1.0),
            "wrong": self.error(-self.truth, 1.0),
            "harmless": (self.side - torch.randn(10)).square().sum() + 1e-6 * self.w.sum(),
        }

    def fit(self, steps, losses=None, **options):
        options = {"goal": lambda: self.error(self.truth)} | options
        opt = MinNormOptimizer([self.w, self.side], lr=0.03, **options)
        for step in range(steps):
            combined_step(opt, losses(step) if losses else self.losses())
        return opt

    @property
    def distance(self):
        return float((self.w.detach() - self.truth).norm() / self.truth.norm())


def test_a_start_is_left_only_where_the_evidence_is_clear(order):
    job = Sources()
    start = {"own": 2, "good": 2e-3, "wrong": 2, "harmless": 0}
    opt = job.fit(700, loss_weights=start)
    found = opt.loss_weights
    assert (found["own"], found["harmless"]) == (2, 0)
    assert found["wrong"] < 0.3
    assert job.distance < 0.15  # the start as a fixed sum ends at 2 / 3
    assert opt.diagnostics()["helps/wrong"] == -1
    assert f"{order}-order" in opt.summary()
    assert "no clear evidence" not in opt.summary()


def test_the_summary_does_not_call_weights_tuned_that_never_moved():
    start = {"own": 1, "good": 1e-3, "wrong": 2, "harmless": 1}
    opt = Sources().fit(12, loss_weights=start)  # too few steps for any evidence
    assert opt.loss_weights == start
    assert "no clear evidence" in opt.summary() and "tuned" not in opt.summary()


def test_weights_between_which_the_goal_cannot_choose_mostly_stay(order):
    start = {"own": 1, "good": 1e-3, "wrong": 0, "harmless": 0}
    ends = [Sources(seed).fit(200, loss_weights=start).loss_weights["good"] for seed in range(7)]
    assert statistics.median(abs(math.log(end / 1e-3)) for end in ends) < 0.2


def test_a_loss_that_hardly_reaches_the_goal_gets_no_verdict(order):
    found = Sources().fit(500, loss_weights={"good": 1e-3, "wrong": 0}).diagnostics()
    assert found["helps/harmless"] == 0


def test_a_small_start_for_one_loss_does_not_shield_a_harmful_one(order):
    job = Sources()
    found = job.fit(800, shares={"good": 1e-3, "harmless": 0}).diagnostics()
    assert found["share/wrong"] < 0.15  # from a half
    assert found["helps/wrong"] < 1
    assert found["helps/own"] > -1


def test_a_loss_that_has_left_has_no_weight_and_shields_no_other(order):
    job = Sources()

    def losses(step):
        names = ["own", "wrong", "good"][: 3 if step < 200 else 2]
        return {name: loss for name, loss in job.losses().items() if name in names}

    opt = job.fit(900, losses)
    assert opt.loss_weights["good"] == 0
    assert "no longer passed" in opt.summary()
    assert opt.diagnostics()["share/wrong"] < 0.15  # from a half


def test_sources_that_take_turns_are_told_apart():
    job = Sources()
    names = ["own", "good", "wrong"]
    opt = job.fit(900, lambda step: {names[step % 3]: job.losses()[names[step % 3]]})
    assert opt.loss_weights["wrong"] < 0.15
    assert opt.diagnostics()["helps/wrong"] < 1


def test_a_weight_follows_the_largest_norm_and_not_the_first_or_the_last(monkeypatch):
    """The second gradient grows from nothing to 4, and the first falls from 2 to nothing."""
    x = torch.ones(2, requires_grad=True)
    unseen = torch.ones(1, requires_grad=True)
    opt = MinNormOptimizer([x, unseen], lr=0.0, goal=lambda: unseen.sum())
    for step in range(600):
        main = 2 * min(1, 0.97 ** (step - 100))
        consistency = 4 * min(1, 1e-3 * 1.2**step)
        combined_step(opt, {"main": main * x[0], "consistency": consistency * x[1]})
    assert opt.loss_weights["consistency"] == pytest.approx(2 / 4, rel=0.05)


def test_the_weights_stay_finite_however_long_one_loss_leads(monkeypatch):
    rule = StepRule(step_size=100.0, recency_weighted=False)  # as if it were 60,000 steps
    monkeypatch.setattr("mogd._weighting.goal.validation._SECOND_ORDER_RULE", rule)
    job = Ridge()
    opt = MinNormOptimizer([job.w], lr=0.0, goal=lambda: job.error(0))
    for _ in range(400):
        combined_step(opt, {"fit": job.error(0), "wrong": job.error(2)})
    assert 0 < opt.loss_weights["wrong"] < 1e-3


def test_one_outlying_batch_does_not_lower_a_weight_for_good():
    x = torch.ones(2, requires_grad=True)
    unseen = torch.ones(1, requires_grad=True)
    opt = MinNormOptimizer([x, unseen], lr=0.0, goal=lambda: unseen.sum())
    for step in range(200):
        combined_step(opt, {"a": x[0], "b": (1000 if step == 50 else 2) * x[1]})
    assert opt.loss_weights == pytest.approx({"a": 1, "b": 0.5}, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"loss_weights": {"a": 0.1, "b": 2}}], ids=str)
def test_a_loaded_state_reports_the_weights_that_were_saved(options):
    x = torch.ones(2, requires_grad=True)
    opt = MinNormOptimizer([x], lr=0.0, **options)
    for step in range(20):
        combined_step(opt, {"b": 5 * (x[0] - x[1])} if step % 2 else {"a": x.sum(), "b": None})
    loaded = MinNormOptimizer([x])
    loaded.load_state_dict(opt.state_dict())
    assert loaded.loss_weights == pytest.approx(opt.loss_weights)


@pytest.mark.parametrize("options", [{}, {"averaging": 0}], ids=["averages", "one batch"])
def test_the_first_order_hypergradient_is_the_plain_inner_product(options, monkeypatch):
    monkeypatch.setattr("mogd._weighting.goal.second_order.MAX_PARAMETERS", 0)
    net = Net(trunk=torch.nn.Linear(4, 6))
    params = list(net.trunk.parameters())
    net.heads.requires_grad_(False)
    adam = torch.optim.Adam(params, lr=0.0)
    opt = MinNormOptimizer(adam, goal=lambda: net(*batch(1))[0], **options)
    for _ in range(10):
        combined_step(opt, net(*batch(0)))
    opt.zero_grad()
    opt.combine(net(*batch(0))).backward()
    found = torch.tensor(list(opt._run.pending.probed.values()))

    divisors = flat(adam.state[param]["exp_avg_sq"].sqrt() for param in params)
    v = jacobian(net(*batch(1))[:1], params)[0] / (divisors / divisors.mean() + 0.01)
    expected = -(jacobian(net(*batch(0)), params) @ v).float()
    assert_close(found / found.norm(), expected / expected.norm())


def test_a_run_goes_on_from_its_own_start_bit_for_bit(order):
    def optimizer(job, **options):
        return MinNormOptimizer([job.w], lr=0.02, goal=lambda: job.error(1), **options)

    def train(job, opt, steps):
        for _ in range(steps):
            combined_step(opt, job.losses())
        return job.w.detach().clone(), opt.diagnostics()

    job, twin = Ridge(), Ridge()
    opt = optimizer(job, loss_weights={"size": 0.2})
    twin.w.data.copy_(train(job, opt, 133)[0])
    file = io.BytesIO()
    torch.save(opt.state_dict(), file)
    resumed = optimizer(twin)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(train(twin, resumed, 150), train(job, opt, 150), atol=0, rtol=0)


@pytest.mark.parametrize(
    "other",
    [{"shares": {}}, {"preference": [1, 2]}, {"normalize": False}, {"step_size": SafeStepSize()}],
    ids=lambda other: next(iter(other)),
)
def test_what_else_sets_the_weights_is_refused_beside_them(other):
    with pytest.raises(ValueError, match=next(iter(other))):
        MinNormOptimizer(Net().parameters(), loss_weights={}, **other)
