"""Fronts on MO-Gymnasium: hypervolume by steps and by wall time."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import mo_gymnasium
import moocore
import numpy as np

import mogd_rl
from benchmarks import morl_peers
from benchmarks.harness import Benchmark, interval, summary, table

GAMMA = 0.99
_POINTS, _BUDGETS = 6, (20_480, 81_920)  # steps for each policy


class Task(NamedTuple):
    """An environment, and the peer that suits it."""

    kwargs: dict[str, Any]
    reference: tuple[float, ...]  # of the hypervolume of discounted returns
    plain_reference: tuple[float, ...]  # the same point in undiscounted returns, for front
    peer: Callable[..., morl_peers.Stages]
    peer_budgets: tuple[int, ...]


TASKS = {
    "deep-sea-treasure-v0": Task(
        {}, (0, -25), (0, -29), morl_peers.pareto_q_learning, (5000, 25_000)
    ),
    "fruit-tree-v0": Task({}, (0,) * 6, (0,) * 6, morl_peers.pareto_q_learning, (1000, 5000)),
    "water-reservoir-v0": Task(
        {"normalized_action": True}, (-500, -900), (-790, -1420), morl_peers.capql, (2000, 6000)
    ),
}
OURS = {"mogd-rl front": "mo-a2c", "sweep of weighted sums": "so-a2c"}
PEER = "MORL-Baselines"


def _front_stages(
    env: str, algo: str, points: int, budgets: Sequence[int], seed: int
) -> morl_peers.Stages:
    task = TASKS[env]
    settings = {"env": env, "env_kwargs": task.kwargs, "algo": algo, "gamma": GAMMA, "seed": seed}
    settings |= {"reference": task.plain_reference, "eval_episodes": 0}
    for steps in budgets:
        with TemporaryDirectory() as folder:
            began = time.perf_counter()
            found = mogd_rl.front(settings, points, jobs=1, out=folder, total_steps=steps)["points"]
        short_runs = len(task.reference) * steps // 4 if algo == "mo-a2c" else 0
        returns = np.array([point["mean_discounted_return"] for point in found])
        yield points * steps + short_runs, time.perf_counter() - began, returns


def run(env: str, method: str, quick: bool, seed: int) -> list[tuple[int, float, float]]:
    """The steps, seconds and hypervolume at each budget."""
    os.environ["WANDB_MODE"] = "disabled"
    warnings.filterwarnings("ignore", ".*precision lowered")
    task = TASKS[env]
    reference = np.array(task.reference, dtype=float)
    if method in OURS:
        points, budgets = (1, [256]) if quick else (_POINTS, _BUDGETS)
        stages = _front_stages(env, OURS[method], points, budgets, seed)
    else:
        stages = task.peer(
            lambda: mo_gymnasium.make(env, **task.kwargs),
            GAMMA,
            reference,
            [100] if quick else task.peer_budgets,
            seed,
        )
    return [(n, s, moocore.hypervolume(x, ref=reference, maximise=True)) for n, s, x in stages]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("fronts", __doc__, argv)
    methods = [*OURS, PEER]
    if find_spec("morl_baselines") is None:
        if not bench.quick:
            raise SystemExit("MORL-Baselines is not installed. Run: make peers")
        methods.remove(PEER)
    envs = list(TASKS)[: 1 if bench.quick else None]
    cases = {(env, method): (env, method, bench.quick) for env in envs for method in methods}
    found = bench.over_seeds(run, cases)  # each becomes (budgets, figures, seeds)
    results = {key: np.moveaxis(np.array(runs), 0, -1) for key, runs in found.items()}
    rows = [
        [*key, f"{steps[0]:,.0f}", summary(seconds, 1), summary(volumes, 0)]
        for key, stages in results.items()
        for steps, seconds, volumes in stages
    ]
    bench.write(table(["environment", "method", "steps", "seconds", "hypervolume"], rows))
    with bench.picture(3.6 * len(envs), 6) as figure:
        axes = figure.subplots(2, len(envs), sharey="col", squeeze=False)
        for env, column in zip(envs, axes.T, strict=True):
            for k, (ax, unit) in enumerate(zip(column, ("steps", "seconds"), strict=True)):
                for method in methods:
                    stages = results[env, method]
                    means, halves = zip(*(interval(x) for x in stages[:, 2]), strict=True)
                    ax.errorbar(stages[:, k].mean(axis=1), means, halves, marker="o", label=method)
                ax.set(xlabel=unit, ylabel="hypervolume")
            column[0].set(xscale="log", title=env)
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    main()
