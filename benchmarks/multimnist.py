"""MultiMNIST: two classification losses, and a reconstruction loss in other units."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchjd import aggregation
from torchjd.autojac import jac_to_grad, mtl_backward

from benchmarks.digits import Net, Pairs, pairs
from benchmarks.harness import TUNING_SEED, Benchmark, interval, summary, table
from mogd import MinNormOptimizer

Method = dict[str, Any]
FACTORS = (1, 1000)  # of the reconstruction loss
GRID = tuple(10.0 ** (-k / 2) for k in range(13))  # its weight in a sum, from 1 down to 1e-6
_PAIRS, _BATCH = 20_000, 64

UNTUNED: dict[str, Method] = {
    "MinNormOptimizer": {"mogd": {}},
    "MinNormOptimizer, features=": {"mogd": {}, "features": True},
    "TorchJD MGDA": {"torchjd": "MGDA"},
    "TorchJD UPGrad": {"torchjd": "UPGrad"},
    "plain sum": {"sum": (1, 1, 1)},
}
ABLATIONS: dict[str, Method] = {
    "no averaging": {"mogd": {"averaging": 0}},
    "no normalising": {"mogd": {"normalize": False}},
    "no guard": {"mogd": {"guard": False}},
}


def run(method: Method, factor: float, steps: int, seed: int) -> dict[str, Any]:
    """Train with Adam at 1e-3 falling to 0. Returns the scores, and the processor time."""
    torch.manual_seed(seed)
    net, data = Net(), pairs("train", _PAIRS)
    opt: Any = torch.optim.Adam(net.parameters(), fused=True)
    if "mogd" in method:
        opt = MinNormOptimizer(opt, 3, **method["mogd"])
    aggregator = getattr(aggregation, method["torchjd"])() if "torchjd" in method else None
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, steps)
    began = time.process_time()
    for rows in torch.randint(_PAIRS, (steps, _BATCH)):
        batch = Pairs(*(field[rows] for field in data))
        features = net.trunk(batch.images)
        losses = net.losses(features, batch)
        losses[2] = factor * losses[2]
        opt.zero_grad()
        if "mogd" in method:
            opt.backward(losses, features=features if "features" in method else None)
        elif aggregator:
            mtl_backward(losses, features, parallel_chunk_size=1)
            jac_to_grad(net.trunk.parameters(), aggregator)
        else:
            terms = [w * loss for w, loss in zip(method["sum"], losses, strict=True) if w]
            torch.stack(terms).sum().backward()
        opt.step()
        schedule.step()
    seconds = time.process_time() - began
    scores = {split: np.array(net.scores(pairs(split, 5000))) for split in ("validation", "test")}
    return scores | {"seconds": seconds}


def gain(scores: np.ndarray, alone: np.ndarray) -> float:
    """The mean relative change against each task alone, in percent. Higher is better."""
    return float(100 * np.mean((scores / alone - 1) * (1, 1, -1)))


def _alone(results: dict[Any, list[dict[str, Any]]], split: str) -> np.ndarray:
    """For each seed, each task's score in its own run."""
    return np.array([[run[split][j] for run in results[j]] for j in range(3)]).T


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("multimnist", __doc__, argv)
    steps, grid, factors = (3, GRID[:2], FACTORS[:1]) if bench.quick else (1500, GRID, FACTORS)

    cases: dict[Any, Any] = {(k, f): (x, f, steps) for k, x in UNTUNED.items() for f in factors}
    cases |= {name: (method, 1, steps) for name, method in ABLATIONS.items()}
    cases |= {j: ({"sum": np.eye(3)[j].tolist()}, 1, steps) for j in range(3)}
    results = bench.over_seeds(run, cases)
    alone, yardstick = _alone(results, "test"), _alone(results, "validation").mean(axis=0)

    criteria = {
        "searched sum, by gain": lambda scores: gain(scores, yardstick),
        "searched sum, by accuracy": lambda scores: scores[:2].mean(),
    }
    searches, cases = [], {}
    for factor in factors:
        tried = bench.map(run, [({"sum": (1, 1, w)}, factor, steps, TUNING_SEED) for w in grid])
        best = [grid[np.argmax([x(t["validation"]) for t in tried])] for x in criteria.values()]
        for name, weight in zip(criteria, best, strict=True):
            cases[name, factor] = {"sum": (1, 1, weight)}, factor, steps
        cost = f"{len(grid)} runs, {sum(trial['seconds'] for trial in tried):.0f} s"
        searches.append([factor, *(f"{weight:.2g}" for weight in best), cost])
    results |= bench.over_seeds(run, cases)

    def cells(runs: list[dict[str, Any]]) -> list[str]:
        scores = np.array([one["test"] for one in runs])
        gains = [gain(*pair) for pair in zip(scores, alone, strict=True)]
        return [summary(x, 1) for x in (scores[:, :2].mean(1), scores[:, 2], gains)]

    names, columns = [*UNTUNED, *criteria], ["accuracy, %", "reconstruction", "gain, %"]
    separate = [summary(alone[:, :2].mean(1), 1), summary(alone[:, 2], 1), "0"]
    rows = [[name, factor, *cells(results[name, factor])] for factor in factors for name in names]
    bench.write(
        table(["method", "factor", *columns], [*rows, ["each task alone", 1, *separate]]),
        table(["factor", "weight, by gain", "weight, by accuracy", "cost of the search"], searches),
        table(["MinNormOptimizer with", *columns], [[k, *cells(results[k])] for k in ABLATIONS]),
    )
    with bench.picture(9, 4.2) as figure:
        axes = figure.subplots(1, len(factors), sharex=True, sharey=True, squeeze=False)[0]
        for ax, factor in zip(axes, factors, strict=True):
            for name, marker in zip(names, "oo^^sss", strict=True):
                scores = np.array([one["test"] for one in results[name, factor]])
                (x, dx), (y, dy) = interval(scores[:, 2]), interval(scores[:, :2].mean(1))
                ax.errorbar(x, y, dy, dx, marker, label=name)
            ax.plot(alone[:, 2].mean(), alone[:, :2].mean(), "k*", label="each task alone")
            ax.set(title=f"reconstruction loss times {factor}", xlabel="reconstruction error")
        axes[0].set_ylabel("mean accuracy, %")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


if __name__ == "__main__":
    main()
