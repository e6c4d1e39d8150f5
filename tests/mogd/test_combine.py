"""``combine``, in a loop and in the trainers that own the backward call."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from mogd import MinNormOptimizer, SkippedStepWarning
from tests.mogd.plain import TEXTBOOK, Net, batch, fit, flat, grads, jacobian


def loop(net, seeds, *, parts=1, clip=None, between=lambda opt: None, **options):
    opt = MinNormOptimizer(net.parameters(), 3, lr=0.01, **options)
    for k, seed in enumerate(seeds, 1):
        (opt.combine(net(*batch(seed))) / parts).backward()
        if k % parts == 0:
            if clip:
                nn.utils.clip_grad_norm_(net.parameters(), clip)
            opt.step()
            net.zero_grad()
            between(opt)
    return flat(net.parameters())


@pytest.mark.parametrize(
    "options", [{}, TEXTBOOK, {"refresh_every": 2}, {"limits": [None, 0.4, None]}], ids=str
)
def test_combine_and_backward_give_one_run(options):
    net = Net()
    expected = fit(net, MinNormOptimizer(net.parameters(), 3, lr=0.01, **options), range(25))
    assert_close(loop(Net(), range(25), **options), expected)


def test_the_value_is_the_plain_sum_and_further_terms_add_to_the_gradient():
    net = Net()
    opt, losses = MinNormOptimizer(net.parameters(), 3), net(*batch(0))
    rows = jacobian(losses, list(net.trunk.parameters()))
    total = opt.combine(losses)
    assert_close(total, sum(losses))
    opt.zero_grad()  # as many loops have it
    (total / 4 + sum(p.square().sum() / 2 for p in net.parameters())).backward()
    assert_close(grads(net.trunk), opt.coefficients @ rows / 4 + flat(net.trunk.parameters()))
    opt.step()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_validation_leaves_no_trace(mode):
    net = Net()

    def validate(opt):
        with mode():
            losses = [1e4 * loss for loss in net(*batch(99))]
            assert_close(opt.combine(losses), sum(losses))

    assert torch.equal(loop(net, range(8), between=validate), loop(Net(), range(8)))


def test_a_diverged_model_does_not_validate_as_zero():
    opt, nan = MinNormOptimizer(Net().parameters(), 2), torch.tensor(torch.nan)
    with torch.no_grad():
        assert opt.combine([nan, nan]).isnan()
        assert opt.combine([nan, torch.tensor(2.0)]) == 2


def test_a_batch_without_any_loss_is_no_step():
    net = Net()
    opt, before = MinNormOptimizer(net.parameters(), 3), flat(net.parameters())
    opt.combine([None] * 3).backward()
    opt.step()
    assert torch.equal(flat(net.parameters()), before)


def test_a_bad_gradient_is_reported_by_step():
    net = Net()
    opt = MinNormOptimizer(net.parameters(), 3)
    before = fit(net, opt, range(8))
    opt.zero_grad()
    (opt.combine(net(*batch(8))) * torch.inf).backward()
    with pytest.warns(SkippedStepWarning, match="combined gradient"):
        opt.step()
    assert torch.equal(flat(net.parameters()), before)


def test_half_precision_with_a_scaler_learns_losses_of_any_size():
    net, scaler = Net().float(), torch.amp.GradScaler("cpu")
    opt, data = MinNormOptimizer(net.parameters(), 3, lr=0.02), [x.float() for x in batch(0, 64)]
    before = torch.stack(net(*data))
    for _ in range(80):
        with torch.autocast("cpu", torch.float16):
            total = opt.combine(torch.stack(net(*data)).float() * torch.tensor([1e-9, 1, 1e7]))
        scaler.scale(total).backward()
        scaler.step(opt)
        scaler.update()
        net.zero_grad()
    assert (torch.stack(net(*data)) < before / 3).all()


@pytest.mark.filterwarnings("ignore")
def test_lightning_runs_the_plain_loop(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def configure_optimizers(self):
            self.opt = MinNormOptimizer(self.parameters(), 3, lr=0.01)
            return self.opt

        def training_step(self, data):
            return self.opt.combine(self.net(*data))

    settings = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.2, "max_epochs": 1}
    trainer = lightning.Trainer(
        accelerator="cpu", barebones=True, default_root_dir=tmp_path, **settings
    )
    trainer.fit(module := Module(), iter([batch(seed) for seed in range(20)]))
    assert_close(flat(module.parameters()), loop(Net(), range(20), parts=2, clip=0.2))


def test_accelerate_runs_the_plain_loop():
    from accelerate import Accelerator

    accelerator, net = Accelerator(cpu=True, gradient_accumulation_steps=2), Net()
    ours = MinNormOptimizer(net.parameters(), 3, lr=0.01)
    model, opt = accelerator.prepare(net, ours)
    for seed in range(20):
        with accelerator.accumulate(model):
            accelerator.backward(ours.combine(model(*batch(seed))))
            opt.step()
            opt.zero_grad()
    assert_close(flat(net.parameters()), loop(Net(), range(20), parts=2))


@pytest.mark.filterwarnings("ignore")
def test_the_transformers_trainer_learns_and_resumes(tmp_path):
    from transformers import Trainer, TrainingArguments

    class Model(Net):
        def forward(self, x):
            return {"features": self.trunk(x)}

    def train(resume=None):
        model = copy.deepcopy(start)
        opt = MinNormOptimizer(model.parameters(), 3, lr=0.03)
        settings = {"max_steps": 30, "save_steps": 20, "use_cpu": True, "report_to": "none"}
        Trainer(
            model,
            TrainingArguments(str(tmp_path), remove_unused_columns=False, **settings),
            train_dataset=[{"x": a, "labels": b} for a, b in zip(x, y, strict=True)],
            optimizers=(opt, None),
            compute_loss_func=lambda out, y, **_: opt.combine(model.losses(out["features"], y)),
        ).train(resume)
        return torch.stack(Net.forward(model, x, y))

    start, (x, y) = Model(), batch(0, 80)
    unbroken = train()
    assert (unbroken < torch.stack(Net.forward(start, x, y)) / 2).all()
    assert_close(train(str(tmp_path / "checkpoint-20")), unbroken)


def test_stepping_the_wrapped_optimizer_warns():
    net = Net()
    adam = torch.optim.Adam(net.parameters())
    MinNormOptimizer(adam, 3).combine(net(*batch(0))).backward()
    with pytest.warns(UserWarning, match="stepped directly"):
        adam.step()
