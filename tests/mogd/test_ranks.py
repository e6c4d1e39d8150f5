"""Two ranks on gloo, over the loopback interface."""

import os

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from mogd import MinNormOptimizer
from tests.mogd.plain import Net, batch, flat, step

CASES = {
    "bare": {},
    "ddp": {"ddp": {}},
    "ddp, unused parameters": {"ddp": {"find_unused_parameters": True}},
    "ddp, bucket views": {"ddp": {"gradient_as_bucket_view": True}},
    "ddp, static graph": {"ddp": {"static_graph": True}},
    "ddp, micro-batches": {"ddp": {}, "chunks": 2},
    "ddp, features": {"ddp": {}, "features": True},
    "refresh": {"refresh_every": 2},
    "preference": {"preference": [1, 2, 1], "features": True},
    "a task on one rank": {"lonely": True},
}


class Exposed(Net):
    def forward(self, x, y):
        self.features = self.trunk(x)
        return self.losses(self.features, y)


def run(rank, ddp=None, chunks=1, features=False, lonely=False, **options):
    """Rank None is one process on the joined batch."""
    net = Exposed()
    model = net if ddp is None or rank is None else DistributedDataParallel(net, **ddp)
    opt = MinNormOptimizer(model.parameters(), 3, lr=0.01, **options)
    for seed in range(8):
        whole = batch(seed)
        mine = whole if rank is None else [part.chunk(2)[rank] for part in whole]
        opt.zero_grad()
        for x, y in zip(*(part.chunk(chunks) for part in mine), strict=True):
            losses = [loss / chunks for loss in model(x, y)]
            if lonely:
                losses[2] = None if rank == 1 else net(*(part[:8] for part in whole))[2]
            opt.backward(losses, features=net.features if features else None)
        opt.step()
    return flat(net.parameters())


def refusal_of_fsdp():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    sharded = fully_shard(torch.nn.Linear(4, 4), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError) as caught:
        MinNormOptimizer(sharded.parameters(), 2).combine(sharded(torch.ones(4))[:2])
    return str(caught.value)


def after_nan_on_rank_1(rank):
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(match="objective 1"):
        step(MinNormOptimizer([x], 2), [x[0], x[1] * (torch.nan if rank else 1)])
    return x.detach()


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results = {name: run(rank, **case) for name, case in CASES.items()}
    own = [dist.new_group([k]) for k in range(2)][rank]
    results["alone"] = [run(rank, process_group=group) for group in (False, own)]
    results |= {"fsdp": refusal_of_fsdp(), "nan": after_nan_on_rank_1(rank)}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), 2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", CASES)
def test_two_ranks_are_one_process_on_both_batches(ranks, name):
    assert torch.equal(ranks[0][name], ranks[1][name])
    assert_close(ranks[0][name], run(None, **CASES[name]), rtol=0, atol=1e-9)


def test_a_rank_can_opt_out_or_name_its_group(ranks):
    for rank in range(2):
        assert_close(ranks[rank]["alone"], [run(rank)] * 2)


def test_a_nan_on_one_rank_skips_the_step_on_both(ranks):
    assert [results["nan"].tolist() for results in ranks] == [[1, 1], [1, 1]]


def test_sharded_parameters_are_refused(ranks):
    assert "FSDP" in ranks[0]["fsdp"]
