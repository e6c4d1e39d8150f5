"""Theorem 1 under noise: the squared distance to the Pareto set, beside its bound."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.harness import Benchmark, table
from mogd import DecayingStepSize, MinNormOptimizer, SafeStepSize
from mogd_envs import Quadratics

RULES = ("constant", "safe", "decaying")
_START = 3.0  # in each coordinate


class Curves(NamedTuple):
    """Means over some runs, at some steps."""

    steps: np.ndarray
    measured: np.ndarray
    bound: np.ndarray


def _problem(seed: int) -> Quadratics:
    return Quadratics(2, 5, condition=3, noise=0.3, seed=seed)


def run(rule: str | float, marks: Sequence[int], seed: int) -> np.ndarray:
    """The squared distance and its bound at the marks. A number is a constant rate times L."""
    problem = _problem(seed)
    smoothness, convexity, noise = problem.smoothness, problem.strong_convexity, problem.noise_bound
    options: dict[str, Any]
    if rule in ("safe", "decaying"):
        kind = SafeStepSize if rule == "safe" else DecayingStepSize
        options = {"step_size": kind(smoothness, noise)}
    else:
        options = {"lr": (0.3 if rule == "constant" else float(rule)) / smoothness}
    x = torch.full((problem.dim,), _START, dtype=torch.float64, requires_grad=True)
    opt = MinNormOptimizer([x], 2, base=torch.optim.SGD, normalize=False, guard=False, **options)
    bound, rows = problem.distance(x) ** 2, []
    for t in range(1, marks[-1] + 1):
        opt.zero_grad()
        opt.backward(problem.losses(x))
        opt.step()
        rate = min(opt.param_groups[0]["lr"], 1 / smoothness)  # the bound holds up to 1 / L
        bound = (1 - convexity * rate) * bound + rate**2 * noise
        if t in marks:
            rows.append((problem.distance(x) ** 2, smoothness / convexity * bound))
    return np.array(rows)


def mean_curves(runs: Sequence[np.ndarray], marks: Sequence[int]) -> Curves:
    """Average what `run` gave."""
    measured, bound = np.mean(runs, axis=0).T
    return Curves(np.array(marks), measured, bound)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("theorem", __doc__, argv)
    seeds, last = (range(1), 10) if bench.quick else (range(201, 221), 2000)
    marks = np.unique(np.geomspace(1, last, 16).round().astype(int)).tolist()
    curves = {
        rule: mean_curves([*bench.map(run, [(rule, marks, seed) for seed in seeds])], marks)
        for rule in RULES
    }
    rows = [
        [rule, f"{c.measured[-1]:.2g}", f"{c.bound[-1]:.2g}", f"{(c.measured / c.bound).max():.2f}"]
        for rule, c in curves.items()
    ]
    bench.write(
        table(["rate", "last squared distance", "its bound", "largest share of the bound"], rows)
    )
    titles = "constant rate 0.3 / L", "SafeStepSize", "DecayingStepSize"
    with bench.picture(10, 3.2) as figure:
        axes = figure.subplots(1, 3, sharey=True)
        for ax, title, (steps, measured, bound) in zip(axes, titles, curves.values(), strict=True):
            ax.loglog(steps, bound, "k--", label="bound")
            ax.loglog(steps, measured, label=f"mean of {len(seeds)} runs")
            ax.set(title=title, xlabel="step")
        axes[0].set_ylabel("squared distance to the Pareto set")
        axes[0].legend()


if __name__ == "__main__":
    main()
