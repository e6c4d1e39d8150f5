"""The time and peak memory of one step, beside TorchJD's MGDA and a plain summed step."""

import gc
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from scipy.stats import gmean
from torch.profiler import ProfilerActivity, profile
from torchjd.aggregation import MGDA, MGDAWeighting
from torchjd.autogram import Engine
from torchjd.autojac import jac_to_grad, mtl_backward

from benchmarks.harness import Benchmark, table
from benchmarks.models import TRUNKS, Tasks, mlp
from mogd import MinNormOptimizer

Step = Callable[[], None]
_LR = 1e-4


def plain(model: Tasks, base: Any) -> Step:
    """One backward pass of the sum."""
    opt = base(model.parameters(), _LR)

    def step() -> None:
        opt.zero_grad()
        torch.stack(model()[1]).sum().backward()
        opt.step()

    return step


def ours(model: Tasks, base: Any, features: bool = False, **options: Any) -> Step:
    """``MinNormOptimizer``."""
    opt = MinNormOptimizer(model.parameters(), len(model.heads), base=base, lr=_LR, **options)

    def step() -> None:
        opt.zero_grad()
        shared, losses = model()
        opt.backward(losses, features=shared if features else None)
        opt.step()

    return step


def autojac(model: Tasks, base: Any, chunk: int | None) -> Step:
    """TorchJD's ``mtl_backward``, with vmap or one objective at a time."""
    opt, aggregator, shared = base(model.parameters(), _LR), MGDA(), list(model.trunk.parameters())
    heads = [list(head.parameters()) for head in model.heads]

    def step() -> None:
        opt.zero_grad()
        features, losses = model()
        mtl_backward(
            losses, features, tasks_params=heads, shared_params=shared, parallel_chunk_size=chunk
        )
        jac_to_grad(shared, aggregator)
        opt.step()

    return step


def autogram(model: Tasks, base: Any) -> Step:
    """TorchJD's Gramian engine."""
    opt, weighting = base(model.parameters(), _LR), MGDAWeighting()
    engine = Engine(model.trunk, batch_dim=None)

    def step() -> None:
        opt.zero_grad()
        losses = torch.stack(model()[1])
        losses.backward(weighting(engine.compute_gramian(losses)))
        opt.step()

    return step


OURS: dict[str, Callable[..., Step]] = {
    "textbook": partial(ours, averaging=0, normalize=False, guard=False),
    "defaults": ours,
    "features": partial(ours, features=True),
}
TORCHJD: dict[str, Callable[..., Step]] = {
    "mtl_backward": partial(autojac, chunk=None),
    "mtl_backward, no vmap": partial(autojac, chunk=1),
    "autogram": autogram,
}
METHODS: dict[str, Callable[..., Step]] = {"plain": plain, **OURS, **TORCHJD}
BASES = {"SGD": ["textbook"], "Adam": ["defaults", "features"]}  # each is every method's base
RATIOS = [
    ("SGD", "mtl_backward", "textbook"),
    ("Adam", "mtl_backward", "defaults"),
    ("SGD", "TorchJD", "textbook"),
    ("Adam", "TorchJD", "defaults"),
    ("Adam", "defaults", "plain"),
    ("Adam", "features", "plain"),
]


def start(method: str, base: str, trunk: Callable[[], Any], n: int) -> Step:
    """A step on a new model, after a first one that sets up its state."""
    torch.manual_seed(0)
    module, inputs = trunk()
    step = METHODS[method](Tasks(module, inputs, n), getattr(torch.optim, base))
    step()
    return step


def times(steps: dict[str, Step], seconds: float) -> dict[str, float]:
    """Median milliseconds. The methods take turns, so that they meet the same machine."""
    samples: dict[str, list[float]] = {name: [] for name in steps}
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(samples["plain"]) < (3 if seconds else 1):
        for name, step in steps.items():
            began = time.perf_counter()
            step()
            samples[name].append(time.perf_counter() - began)
    return {name: 1000 * float(np.median(values)) for name, values in samples.items()}


def peak_megabytes(method: str, base: str, trunk: Callable[[], Any], n: int) -> float:
    """The most tensor memory at any moment of a model's first two steps, by torch's own count."""
    gc.collect()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        start(method, base, trunk, n)()
        gc.collect()
    results: Any = profiler.profiler
    events = [x for x in results.kineto_results.events() if x.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events)) / 1e6


def measure(base: str, trunk: Callable[[], Any], n: int, seconds: float) -> dict[str, Any]:
    """Times, and table cells. ``TorchJD`` is its fastest engine."""
    shown = ["plain", *BASES[base]]
    ms = times({name: start(name, base, trunk, n) for name in (*shown, *TORCHJD)}, seconds)
    engine = min(TORCHJD, key=ms.__getitem__)
    cells = [f"{ms[x]:.1f} / {peak_megabytes(x, base, trunk, n):.0f}" for x in (*shown, engine)]
    return {"ms": ms | {"TorchJD": ms[engine]}, "cells": [*cells, engine]}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("step_cost", __doc__, argv)
    warnings.filterwarnings("ignore", "There is a performance drop|.*Profiler clears events")
    trunks = dict(list(TRUNKS.items())[: 1 if bench.quick else None])
    counts, seconds, width = ((3,), 0, 8) if bench.quick else ((2, 3, 10, 40), 5, 512)
    cases = [(name, n) for name in trunks for n in counts]
    results = {
        (b, name, n): measure(b, trunks[name], n, seconds) for b in BASES for name, n in cases
    }
    growth = {depth: measure("Adam", partial(mlp, width, depth), 3, seconds) for depth in (2, 22)}

    def ratio(base: str, over: str, under: str, name: str, n: int) -> float:
        return float(results[base, name, n]["ms"][over] / results[base, name, n]["ms"][under])

    def spread(base: str, over: str, under: str, n: int) -> str:
        each = [ratio(base, over, under, name, n) for name in trunks]
        return f"{gmean(each):.2f} ({min(each):.2f} to {max(each):.2f})"

    columns = {base: ["plain", *own, "TorchJD", "its engine"] for base, own in BASES.items()}
    bench.write(
        table(
            ["time ratio", *(f"{n} objectives" for n in counts)],
            [[" / ".join(pair[1:]), *(spread(*pair, n) for n in counts)] for pair in RATIOS],
        ),
        *(
            table(
                [f"ms / MB with {base}", "objectives", *columns[base]],
                [[name, n, *results[base, name, n]["cells"]] for name, n in cases],
            )
            for base in BASES
        ),
        table(["hidden layers", *columns["Adam"]], [[k, *x["cells"]] for k, x in growth.items()]),
    )
    with bench.picture(3 * len(trunks), 3) as figure:
        axes = figure.subplots(1, len(trunks), sharey=True, squeeze=False)[0]
        for ax, name in zip(axes, trunks, strict=True):
            for method in ("TorchJD", *BASES["Adam"]):
                costs = [ratio("Adam", method, "plain", name, n) for n in counts]
                ax.loglog(counts, costs, marker="o", label=method)
            ax.set(title=name, xlabel="objectives")
            ax.set_xticks(counts, map(str, counts))
            ax.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
            ax.minorticks_off()
        axes[0].set_ylabel("time over a plain step")
        axes[0].legend()


if __name__ == "__main__":
    main()
