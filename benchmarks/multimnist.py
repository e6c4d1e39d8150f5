"""MultiMNIST: two classification losses, and a reconstruction loss in other units."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchjd import aggregation
from torchjd.autojac import jac_to_grad, mtl_backward

from benchmarks.digits import Net, Pairs, pairs
from benchmarks.harness import TUNING_SEED, Benchmark, Scores, interval, summary, table
from mogd import MinNormOptimizer

Method = dict[str, Any]
FACTORS = (1, 1000)  # of the reconstruction loss
GRID = tuple(10.0 ** (-k / 2) for k in range(9))  # its weight in a sum, from 1 down to 1e-4
_PAIRS, _BATCH = 20_000, 64
_TASKS = ("left", "right", "reconstruction")

UNTUNED: dict[str, Method] = {
    "mogd": {"mogd": {}},
    "mogd, features=": {"mogd": {}, "features": True},
    "TorchJD MGDA": {"torchjd": "MGDA"},
    "TorchJD UPGrad": {"torchjd": "UPGrad"},
    "plain sum": {"sum": (1, 1, 1)},
}
ABLATIONS: dict[str, Method] = {
    "no averaging": {"mogd": {"averaging": 0}},
    "no normalising": {"mogd": {"normalize": False}},
    "no guard": {"mogd": {"guard": False}},
}


def run(method: Method, factor: float, steps: int, seed: int) -> Scores:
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
    scores = {"seconds": time.process_time() - began}
    for split in ("validation", "test"):
        names = (f"{split} {task}" for task in _TASKS)
        scores |= zip(names, net.scores(pairs(split, 5000)), strict=True)
    return scores


def gain(scores: np.ndarray, alone: np.ndarray) -> float:
    """The mean relative change against each task alone, in percent. Higher is better."""
    return float(100 * np.mean((scores / alone - 1) * (1, 1, -1)))


def _scores(runs: Sequence[Scores], split: str = "test") -> np.ndarray:
    """A row for each run, and a column for each task."""
    return np.array([[one[f"{split} {task}"] for task in _TASKS] for one in runs])


def _alone(results: dict[str, list[Scores]], split: str) -> np.ndarray:
    """For each seed, each task's score in its own run."""
    return np.array([_scores(results[f"{x} alone"], split)[:, j] for j, x in enumerate(_TASKS)]).T


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("multimnist", __doc__, argv)
    steps, grid, factors = (3, GRID[:2], FACTORS[:1]) if bench.quick else (1500, GRID, FACTORS)
    seeds = bench.seeds[:3]

    def sums(weights: Sequence[float]) -> dict[str, Any]:
        return {f"sum at {w:.2g}": ({"sum": (1, 1, w)}, 1, steps) for w in weights}

    cases = {f"{k}, factor {f}": (x, f, steps) for k, x in UNTUNED.items() for f in factors}
    cases |= {f"mogd, {name}": (method, 1, steps) for name, method in ABLATIONS.items()}
    for task, weights in zip(_TASKS, np.eye(3).tolist(), strict=True):
        cases[f"{task} alone"] = {"sum": weights}, 1, steps
    results = bench.recorded(run, cases, seeds)
    alone, yardstick = _alone(results, "test"), _alone(results, "validation").mean(axis=0)

    # A factor only shifts the grid, so one search serves both.
    trials = [runs[0] for runs in bench.recorded(run, sums(grid), [TUNING_SEED]).values()]
    tried = _scores(trials, "validation")
    best = {
        "searched sum, by gain": grid[np.argmax([gain(x, yardstick) for x in tried])],
        "searched sum, by accuracy": grid[tried[:, :2].mean(1).argmax()],
    }
    results |= bench.recorded(run, sums(list(best.values())), seeds)
    for name, weight in best.items():
        results |= {f"{name}, factor {f}": results[f"sum at {weight:.2g}"] for f in factors}

    def cells(name: str) -> list[str]:
        scores = _scores(results[name])
        gains = [gain(*pair) for pair in zip(scores, alone, strict=True)]
        return [summary(x, 1) for x in (scores[:, :2].mean(1), scores[:, 2], gains)]

    columns = ["accuracy, %", "reconstruction", "gain, %"]
    rows = [[name, f, *cells(f"{name}, factor {f}")] for f in factors for name in UNTUNED]
    rows += [[f"{k} ({w:.2g})", "any", *cells(f"{k}, factor 1")] for k, w in best.items()]
    separate = [summary(alone[:, :2].mean(1), 1), summary(alone[:, 2], 1), "0"]
    bench.write(
        table(["method", "factor", *columns], [*rows, ["each task alone", "any", *separate]]),
        table(["mogd with", *columns], [[k, *cells(f"mogd, {k}")] for k in ABLATIONS]),
    )
    with bench.picture(9, 4.2) as figure:
        axes = figure.subplots(1, len(factors), sharex=True, sharey=True, squeeze=False)[0]
        for ax, factor in zip(axes, factors, strict=True):
            for name, marker in zip([*UNTUNED, *best], "oo^^sss", strict=True):
                scores = _scores(results[f"{name}, factor {factor}"])
                (x, dx), (y, dy) = interval(scores[:, 2]), interval(scores[:, :2].mean(1))
                ax.errorbar(x, y, dy, dx, marker, label=name)
            ax.plot(alone[:, 2].mean(), alone[:, :2].mean(), "k*", label="each task alone")
            ax.set(title=f"reconstruction loss times {factor}", xlabel="reconstruction error")
        axes[0].set_ylabel("mean accuracy, %")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


if __name__ == "__main__":
    main()
