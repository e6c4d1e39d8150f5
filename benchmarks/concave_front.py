"""Preferences and weighted sums on the concave front of Fonseca-Fleming."""

from collections.abc import Sequence

import numpy as np
import torch

from benchmarks.harness import Benchmark, table
from mogd import MinNormOptimizer
from mogd_envs import FonsecaFleming

SHARES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)


def run(method: str, share: float, steps: int, seed: int) -> list[float]:
    """The two losses at the end, the distance to the Pareto set, and the miss of the share."""
    torch.manual_seed(seed)
    problem, aim = FonsecaFleming(), [share, 1 - share]
    x = (2 * torch.rand(2, dtype=torch.float64) - 1).requires_grad_()
    opt: torch.optim.Optimizer = torch.optim.Adam([x], 1e-2)
    if method == "preference":
        opt = MinNormOptimizer(opt, 2, preference=aim, span=[(0, 1), (0, 1)])
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1, 0, steps)
    for _ in range(steps):
        opt.zero_grad()
        if isinstance(opt, MinNormOptimizer):
            opt.backward(problem.values(x))
        else:
            (problem.values(x) @ x.new_tensor(aim)).backward()
        opt.step()
        schedule.step()
    first, second = problem.values(x).tolist()
    return [first, second, problem.distance(x), abs((1 - first) / (2 - first - second) - share)]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("concave_front", __doc__, argv)
    ends = {}
    for method in ("preference", "weighted sum"):
        cases = {share: (method, share, 5 if bench.quick else 600) for share in SHARES}
        ends[method] = np.concatenate(list(bench.over_seeds(run, cases).values()))
    rows = [[method, *(f"{x:.4f}" for x in end[:, 2:].max(axis=0))] for method, end in ends.items()]
    bench.write(
        table(["method", "largest distance to the Pareto set", "largest miss of the share"], rows)
    )
    line = torch.linspace(-1, 1, 100)[:, None].expand(-1, 2) / 2**0.5
    front = np.array([FonsecaFleming().values(x).tolist() for x in line])
    with bench.picture(4.6, 4) as figure:
        ax = figure.subplots()
        ax.plot(*front.T, color="0.6", label="Pareto front")
        for (method, end), marker in zip(ends.items(), "os", strict=True):
            ax.plot(end[:, 0], end[:, 1], marker, label=f"{method}, shares 0.2 to 0.8")
        ax.set(xlabel="first loss", ylabel="second loss")
        ax.legend()


if __name__ == "__main__":
    main()
