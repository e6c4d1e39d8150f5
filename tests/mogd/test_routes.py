"""Gradients that travel by unusual routes: each is that of a plain weighted sum, or is refused."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

from mogd import MinNormOptimizer, SkippedStepWarning
from tests.mogd.plain import (
    TEXTBOOK,
    Net,
    batch,
    fit,
    flat,
    grads,
    jacobian,
    min_norm_direction,
    step,
)


class Replay(torch.autograd.Function):
    """Runs a layer again in its backward, with a pass of its own."""

    @staticmethod
    def forward(ctx, x, layer):
        ctx.x, ctx.layer = x.detach(), layer
        return layer(x)

    @staticmethod
    def backward(ctx, grad):
        with torch.enable_grad():
            x = ctx.x.clone().requires_grad_()
            ctx.layer(x).backward(grad)
        return x.grad, None


class ByHand(torch.autograd.Function):
    """Writes its layer's gradients straight to ``.grad``."""

    @staticmethod
    def forward(ctx, x, layer):
        ctx.x, ctx.layer = x.detach(), layer
        return layer(x)

    @staticmethod
    def backward(ctx, grad):
        for param, part in zip(ctx.layer.parameters(), (grad.T @ ctx.x, grad.sum(0)), strict=True):
            param.grad = part if param.grad is None else param.grad + part
        return grad @ ctx.layer.weight, None


def cached(x, layer):
    """Gradient caching: the graph is cut, and a hook carries the gradient across."""
    y = layer(x)
    leaf = y.detach().requires_grad_()
    leaf.register_hook(lambda grad: y.backward(grad, retain_graph=True))
    return leaf


def reversed_(x, layer):
    y = layer(x)
    y.register_hook(lambda grad: -2 * grad)
    return y


def watched(x, layer):
    y = layer(x)
    torch.autograd.graph.register_multi_grad_hook([y, layer.bias], lambda _: None)
    return y


PIECES = {
    "plain": lambda x, layer: layer(x),
    "skip": lambda x, layer: x + layer(x),
    "twice": lambda x, layer: layer(layer(x).tanh()),
    "checkpoint": lambda x, layer: checkpoint(layer, x, use_reentrant=False),
    "reentrant": lambda x, layer: checkpoint(layer, x, use_reentrant=True),
    "replay": Replay.apply,
    "by hand": ByHand.apply,
    "cached": cached,
    "hook": reversed_,
}


def chain(pieces):
    net = Net(trunk=nn.ModuleList([nn.Linear(4, 6), *(nn.Linear(6, 6) for _ in range(3))]))

    def forward(seed, pieces=pieces):
        x, y = batch(seed)
        z = net.trunk[0](x)
        for piece, layer in zip(pieces, net.trunk[1:], strict=True):
            z = (PIECES | {"watched": watched})[piece](z.tanh(), layer)
        return net.losses(z := z.tanh(), y), z

    return net, forward


def plain_gradient(net, losses, coefficients):
    net.zero_grad()
    (coefficients @ torch.stack(losses)).backward()
    return grads(net.trunk)


pieces = st.lists(st.sampled_from(list(PIECES)), min_size=3, max_size=3)


@settings(max_examples=60)
@given(
    early=pieces,
    late=pieces,
    combine=st.booleans(),
    features=st.booleans(),
    options=st.sampled_from([{}, {"refresh_every": 1}, TEXTBOOK | {"refresh_every": 2}]),
)
def test_random_graphs_get_the_gradient_of_the_weighted_sum(
    early, late, combine, features, options
):
    net, forward = chain(early)
    opt = MinNormOptimizer(net.parameters(), 3, lr=0.01, **options)
    for t in range(8):  # the graph changes on a step that the defaults do not measure
        losses, z = forward(t, late if t > 4 else early)
        opt.zero_grad()
        if combine:
            opt.combine(losses, features=z if features else None).backward()
        else:
            opt.backward(losses, features=z if features else None)
        got, losses = grads(net.trunk), forward(t, late if t > 4 else early)[0]
        assert_close(got, plain_gradient(net, losses, opt.coefficients))
        opt.step()


@pytest.mark.parametrize("piece", [*PIECES, "watched"])
def test_the_weights_see_what_travels_by_each_route(piece):
    net, forward = chain(["plain", piece, "plain"])
    rows = torch.stack([plain_gradient(net, forward(0)[0], one) for one in torch.eye(3).double()])
    step(MinNormOptimizer(net.parameters(), 3, **TEXTBOOK), forward(0)[0])
    assert_close(grads(net.trunk), min_norm_direction(rows))


@pytest.mark.parametrize("options", [{}, TEXTBOOK], ids=str)
def test_hooks_on_parameters_act_once_on_the_weighted_gradient(options):
    net, seen = Net(), []
    opt = MinNormOptimizer(net.parameters(), 3, **options)
    rows = jacobian(net(*batch(0)), [net.trunk[0].weight])
    net.trunk[0].weight.register_hook(lambda grad: grad.clamp(-0.01, 0.01))
    net.trunk[0].bias.register_post_accumulate_grad_hook(lambda p: seen.append(p.grad.clone()))
    opt.backward(net(*batch(0)))
    assert_close(net.trunk[0].weight.grad.flatten(), (opt.coefficients @ rows).clamp(-0.01, 0.01))
    assert_close(seen, [net.trunk[0].bias.grad])


def test_features_that_keep_their_gradient_get_the_weighted_one():
    net, (x, y) = Net(), batch(0)
    opt, z = MinNormOptimizer(net.parameters(), 3), net.trunk(x)
    rows = jacobian(net.losses(z, y), [z])
    z.retain_grad()
    opt.combine(net.losses(z, y), features=z).backward()
    assert_close(z.grad.flatten(), opt.coefficients @ rows)


def test_cached_embeddings_get_the_weighted_gradient_as_features_and_are_refused_otherwise():
    net, (x, _) = Net(), batch(0)
    opt, leaf = MinNormOptimizer(net.trunk.parameters(), 2), net.trunk(x).detach().requires_grad_()
    losses = [leaf.square().mean(), (leaf @ leaf.T).logsumexp(1).mean()]
    with pytest.raises(ValueError, match=r"detached leaf.*features="):
        opt.combine(losses)
    rows = jacobian(losses, [leaf])
    opt.backward(losses, features=leaf)
    assert_close(leaf.grad.flatten(), opt.coefficients @ rows)


def test_a_penalty_on_the_trunk_beside_features():
    net, (x, y) = Net(2), batch(0)
    opt, z = MinNormOptimizer(net.parameters(), 3), net.trunk(x)
    losses = [*net.losses(z, y), net.trunk[0].weight.abs().sum()]
    rows = jacobian(losses, list(net.trunk.parameters()))
    opt.combine(losses, features=z).backward()
    assert opt.coefficients.min() > 0
    assert_close(grads(net.trunk), opt.coefficients @ rows)


@pytest.mark.parametrize("piece", ["plain", "replay"])
def test_backward_leaves_another_models_parameters_alone(piece):
    net, forward = chain([piece, "plain", "plain"])
    MinNormOptimizer(net.trunk.parameters(), 3).backward(forward(0)[0])
    assert [param.grad for param in net.heads.parameters()] == [None] * 6


class Overwrites(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 2 * x.detach()
        return x.square()

    @staticmethod
    def backward(ctx, grad):
        return ctx.slope.mul_(grad)


class Forgets(Overwrites):
    @staticmethod
    def backward(ctx, grad):
        slope = ctx.slope
        del ctx.slope
        return slope * grad


def selective(x):
    contexts = partial(
        create_selective_checkpoint_contexts, lambda *_, **__: CheckpointPolicy.MUST_SAVE
    )
    return checkpoint(lambda x: x.sin().exp(), x, use_reentrant=False, context_fn=contexts)


@pytest.mark.parametrize(
    ("piece", "name"),
    [(Overwrites.apply, "Overwrites"), (Forgets.apply, "Forgets"), (selective, "selective")],
)
def test_a_backward_that_works_once_is_refused_and_the_remedy_works(piece, name):
    net, (x, y) = Net(), batch(0)
    opt = MinNormOptimizer(net.parameters(), 3)
    with pytest.raises(RuntimeError, match=f"{name}.*features="):
        opt.combine(net.losses(piece(net.trunk(x)), y)).backward()
    z = piece(net.trunk(x))
    opt.combine(net.losses(z, y), features=z).backward()
    got = grads(net.trunk)
    assert_close(got, plain_gradient(net, net.losses(piece(net.trunk(x)), y), opt.coefficients))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_features_inside_one_compiled_graph_are_refused():
    net = Net()

    @torch.compile(backend="aot_eager")
    def forward(x, y):
        z = net.trunk(x)
        return net.losses(z, y), z

    opt, (losses, z) = MinNormOptimizer(net.parameters(), 3), forward(*batch(0))
    with pytest.raises(ValueError, match="compile the trunk and the heads separately"):
        opt.combine(losses, features=z)


NO_LABELS = {
    "ignored": lambda out: cross_entropy(out, torch.full((len(out),), -100)),
    "smoothed": lambda out: cross_entropy(out, torch.full((len(out),), -100), label_smoothing=0.1),
    "selected": lambda out: 3 * mse_loss(out[:0], torch.zeros_like(out[:0])),
    "masked": lambda out: ((out.square() * 0).sum() / torch.zeros(())).sqrt(),
    "counted": lambda out: (out * 0).sum() / 0,
    "nanmean": lambda out: (out.detach() * torch.nan).nanmean(),
}


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("kind", NO_LABELS)
def test_the_mean_of_no_labels_counts_as_none(kind, features):
    ends = []
    for empty in (NO_LABELS[kind], lambda out: None):
        net = Net()
        opt = MinNormOptimizer(net.parameters(), 3, lr=0.01)
        for t in range(12):
            x, y = batch(t)
            losses = net.losses(z := net.trunk(x), y)
            losses[1] = losses[1] if t in (3, 9) else empty(net.heads[1](z))
            step(opt, losses, features=z if features else None)
        ends.append(flat(net.parameters()))
    assert torch.equal(*ends)


def test_a_head_that_diverged_is_not_taken_for_a_task_without_labels():
    net = Net()
    opt = MinNormOptimizer(net.parameters(), 3)
    before = fit(net, opt, range(8))[:10]
    net.heads[1].weight.data.fill_(torch.nan)
    with pytest.warns(SkippedStepWarning, match="loss of objective 1"):
        assert torch.equal(fit(net, opt, [8])[:10], before)
