"""Layers, compilers and precisions."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from mogd import MinNormOptimizer, SkippedStepWarning
from tests.mogd.plain import TEXTBOOK, Net, batch, flat, grads, jacobian, min_norm_direction, step


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x[:, :, None])[0][:, -1]


class Checkpointed(nn.Sequential):
    reentrant = None

    def forward(self, x):
        if self.reentrant is None:
            return self[1](self[0](x).tanh())
        return checkpoint(self[1], self[0](x).tanh(), use_reentrant=self.reentrant)


def busy_trunk():
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.ReLU(inplace=True), nn.Dropout())


def assert_like_plain(net, twin, forward, features=False, sizes=(16, 16)):
    opt = MinNormOptimizer(net.parameters(), 3, lr=0, **TEXTBOOK)
    for seed, size in enumerate(sizes):
        x, y = batch(seed, size)
        torch.manual_seed(seed)
        rows = jacobian(twin(x, y), list(twin.trunk.parameters()))
        torch.manual_seed(seed)
        z = forward(x)
        step(opt, net.losses(z, y), features=z if features else None)
        assert_close(grads(net.trunk), opt.weights @ rows if features else min_norm_direction(rows))
    assert_close(net.state_dict(), twin.state_dict())  # running statistics moved once


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("trunk", [busy_trunk, lambda: Recurrent(1, 6, batch_first=True)])
def test_layers_with_state(trunk, features):
    net = Net(trunk=trunk())
    assert_like_plain(net, copy.deepcopy(net), net.trunk, features)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpoints(reentrant, features):
    net = Net(trunk=Checkpointed(nn.Linear(4, 5), nn.Linear(5, 6)))
    twin = copy.deepcopy(net)
    net.trunk.reentrant = reentrant
    assert_like_plain(net, twin, net.trunk, features)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("dynamic", [None, True])
def test_a_compiled_model_with_changing_batch_sizes(dynamic, features):
    torch.compiler.reset()
    net = Net(trunk=nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.GELU(), nn.Linear(8, 6)))
    compiled = torch.compile(net.trunk, backend="aot_eager", dynamic=dynamic)
    assert_like_plain(net, copy.deepcopy(net), compiled, features, sizes=(16, 9, 5))


def test_a_sparse_embedding():
    torch.manual_seed(0)
    table = nn.Embedding(10, 3, sparse=True)
    opt = MinNormOptimizer(table.parameters(), 2, **TEXTBOOK | {"base": torch.optim.SparseAdam})
    dense, rows = table.weight.detach().clone().requires_grad_(), torch.tensor([1, 4, 4])
    expected = min_norm_direction(jacobian([dense[rows].sum(), dense[rows].norm()], [dense]))
    step(opt, [table(rows).sum(), table(rows).norm()])
    assert_close(table.weight.grad.to_dense().flatten(), expected)
    assert (table.weight != dense).any(1).nonzero().flatten().tolist() == [1, 4]


def test_complex_parameters_are_pairs_of_reals():
    z = torch.tensor([1 + 2j, -1j], requires_grad=True)
    pairs = torch.view_as_real(z.detach()).clone().requires_grad_()
    for param, view in ((z, lambda: z), (pairs, lambda: torch.view_as_complex(pairs))):
        opt = MinNormOptimizer([param], 2)
        for _ in range(3):
            step(opt, [view().abs().sum(), (view() - 3j).abs().square().sum()])
    assert_close(torch.view_as_real(z), pairs)


def test_channels_last_with_a_fused_base():
    ends = []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        conv, x = nn.Conv2d(2, 3, 2).to(memory_format=layout), torch.randn(4, 2, 5, 5)
        opt = MinNormOptimizer(conv.parameters(), 2, fused=True)
        for _ in range(3):
            step(opt, [conv(x).square().mean(), (conv(x) - 1).abs().mean()])
        ends.append(conv.weight)
    assert_close(*ends)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("unscale", [False, True])
def test_a_scaler_that_grows_and_skips_changes_nothing(unscale, features):
    def run(scaler):
        net = Net().float()
        opt = MinNormOptimizer(net.parameters(), 3)
        for seed in (0, 1, 2, None, 3, 4, 5):
            if seed is None and not scaler.is_enabled():
                continue
            x, y = (part.float() for part in batch(seed or 0))
            z = net.trunk(x)
            if seed is None:
                z.register_hook(lambda grad: grad * torch.inf)
            opt.zero_grad()
            opt.backward(net.losses(z, y), scaler=scaler, features=z if features else None)
            if unscale:
                scaler.unscale_(opt)
                nn.utils.clip_grad_norm_(net.parameters(), 0.1)
            scaler.step(opt)
            scaler.update()
        return flat(net.parameters()), opt.diagnostics()

    scaler = torch.amp.GradScaler("cpu", growth_interval=2)
    assert_close(run(scaler), run(torch.amp.GradScaler("cpu", enabled=False)), rtol=1e-5, atol=1e-6)
    assert scaler.get_scale() == 2**17


def test_backward_inside_autocast_is_backward_outside():
    results = []
    for inside in (False, True):
        net = Net().float()
        opt = MinNormOptimizer(net.parameters(), 3)
        for seed in range(4):
            with torch.autocast("cpu", torch.bfloat16):
                losses = net(*(part.float() for part in batch(seed)))
            with torch.autocast("cpu", torch.bfloat16, enabled=inside):
                step(opt, losses)
        results.append(flat(net.parameters()))
    assert torch.equal(*results)


def test_bf16_beside_fp32_is_averaged_in_fp32():
    results = []
    for dtype in (torch.float32, torch.bfloat16):
        torch.manual_seed(0)
        a, b = torch.zeros(4, dtype=dtype, requires_grad=True), torch.zeros(4, requires_grad=True)
        opt = MinNormOptimizer([a, b], 2, lr=0, averaging=0.999)
        for _ in range(200):
            slopes = torch.randint(-8, 12, (2, 8)).float()  # exact in bf16
            step(opt, slopes @ torch.cat([a.float(), b]))
        results.append(opt.diagnostics())
        assert a.grad.dtype == dtype
    assert results[1] == pytest.approx(results[0], rel=1e-5)


@pytest.mark.parametrize(
    ("trunk", "dtype"),
    [
        (lambda a, b: a + b, torch.float64),  # one tensor for both
        (lambda a, b: a + b.sgn(), torch.float64),  # zeros that cannot be written to
        (lambda a, b: (a.conj() * b).real, torch.complex128),  # a lazy conjugate
    ],
)
def test_with_features_each_grad_is_an_ordinary_tensor_of_its_own(trunk, dtype):
    a, b = params = [torch.randn(3, dtype=dtype, requires_grad=True) for _ in range(2)]
    opt, z = MinNormOptimizer(params, 2), trunk(a, b)
    losses = [z.square().sum(), (z - 1).square().sum()]
    opt.backward(losses, features=z, retain_graph=True)
    expected = torch.autograd.grad(opt.coefficients @ torch.stack(losses), params)
    for param in params:
        param.grad.mul_(2)
    assert_close([a.grad, b.grad], [2 * grad for grad in expected])
    opt.step()


def test_with_features_an_overflow_in_the_trunk_spoils_the_whole_accumulated_step():
    net = Net()
    opt, start = MinNormOptimizer(net.parameters(), 3), flat(net.parameters())
    hook = net.trunk[0].weight.register_hook(lambda grad: grad * torch.inf)
    x, y = batch(0)
    with pytest.warns(SkippedStepWarning):
        opt.backward(net.losses(z := net.trunk(x), y), features=z)
    hook.remove()
    opt.backward(net.losses(z := net.trunk(x), y), features=z)
    opt.step()
    assert_close(flat(net.parameters()), start)
