"""Fronts on MO-Gymnasium and edge caching: hypervolume by time."""

import os
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import mo_gymnasium
import moocore
import numpy as np

import mogd_rl
from benchmarks import morl_peers
from benchmarks.harness import Benchmark, Scores, table

GAMMA, _EPISODES = 0.99, 32
EDGE = "mogd/EdgeCaching-v0"
DEFAULT, ONE = "the default", "conditioned, 1,000 points"
SEPARATE, SWEEP = "separate policies", "sweep of weighted sums"
OURS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    ONE: {"conditioned": True},
    SEPARATE: {"conditioned": False},
    SWEEP: {"algo": "so-a2c"},
}
PEERS = {
    "Pareto Q-learning": morl_peers.pareto_q_learning,
    "PCN": morl_peers.pcn,
    "CAPQL": morl_peers.capql,
}


class Task(NamedTuple):
    """An environment, and the steps that each method gets: for each policy, if it has several."""

    reference: tuple[float, ...]  # of the hypervolume
    plain_reference: tuple[float, ...]  # the same point in undiscounted returns
    budgets: dict[str, tuple[int, ...]]
    kwargs: dict[str, Any] | None = None
    seeds: tuple[int, ...] = (501, 502, 503)  # that had no part in the defaults


_TREASURE = {
    **dict.fromkeys((DEFAULT, SWEEP), (40_000,)),
    "Pareto Q-learning": (5000, 25_000),
    "PCN": (15_000,),
}
TASKS = {
    "deep-sea-treasure-v0": Task((0, -25), (0, -29), _TREASURE),
    "deep-sea-treasure-concave-v0": Task((0, -25), (0, -29), _TREASURE),
    "fruit-tree-v0": Task(
        (0,) * 6, (0,) * 6, _TREASURE | {ONE: (200_000,), "Pareto Q-learning": (1000, 5000)}
    ),
    "water-reservoir-v0": Task(
        (-500, -900),
        (-790, -1420),
        {DEFAULT: (80_000,), SWEEP: (80_000,), "CAPQL": (2000,)},
        kwargs={"normalized_action": True},
    ),
    EDGE: Task(
        (-64, -204.8, -64),
        (-64, -204.8, -64),
        dict.fromkeys((DEFAULT, SWEEP, SEPARATE), (512_000,)),
        seeds=(501,),
    ),
}


def _ours(env: str, method: str, steps: int, seed: int) -> morl_peers.Found:
    task, settings = TASKS[env], {"env": env, "seed": seed, "eval_episodes": 0, **OURS[method]}
    settings |= {"env_kwargs": task.kwargs or {}} | ({} if env == EDGE else {"gamma": GAMMA})
    settings["reference"] = task.plain_reference
    points = 1000 if method == ONE else None
    with TemporaryDirectory() as folder:
        began = time.process_time()
        found = mogd_rl.front(settings, points, jobs=1, out=folder, total_steps=steps)
        seconds, results = time.process_time() - began, found["points"]
        if method != ONE and found["episodes"] < _EPISODES:  # few would flatter a lucky point
            runs = (Path(folder, point["run"]) for point in results)
            results = [asdict(mogd_rl.evaluate(run, _EPISODES)) for run in runs]
    key = "mean_return" if env == EDGE else "mean_discounted_return"
    return seconds, np.array([point[key] for point in results])


def run(env: str, method: str, steps: int, seed: int) -> Scores:
    """The processor's seconds, and the hypervolume."""
    os.environ["WANDB_MODE"] = "disabled"
    warnings.filterwarnings("ignore", ".*precision lowered")
    task = TASKS[env]
    reference = np.array(task.reference, dtype=float)
    if method in OURS:
        seconds, returns = _ours(env, method, steps, seed)
    else:
        seconds, returns = PEERS[method](lambda: _make(env), GAMMA, reference, steps, seed)
    return {"seconds": seconds, "hypervolume": _volume(env, returns)}


def _make(env: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return mo_gymnasium.make(env, **TASKS[env].kwargs or {})


def _volume(env: str, returns: Any) -> float:
    return float(moocore.hypervolume(returns, ref=np.array(TASKS[env].reference), maximise=True))


def _true_volume(env: str) -> float | None:
    known = getattr(_make(env).unwrapped, "pareto_front", None)
    return _volume(env, np.array(known(gamma=GAMMA))) if known else None


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("fronts", __doc__, argv)
    if not bench.quick and find_spec("morl_baselines") is None:
        raise SystemExit("MORL-Baselines is not installed. Run: make peers")
    cases = [
        (env, method, steps)
        for env, task in TASKS.items()
        for method, budgets in task.budgets.items()
        for steps in budgets
    ]
    if bench.quick:
        cases = [(cases[0][0], DEFAULT, 256)]
    named = {f"{env}, {method}, {steps}": (env, method, steps) for env, method, steps in cases}

    def seeds(name: str) -> Sequence[int]:
        env, method = named[name][:2]
        return TASKS[env].seeds[: 1 if bench.quick else 3 if method in OURS else 2]

    found = bench.recorded(run, named, seeds)
    rows, curves = [], dict[str, dict[str, list[Any]]]()
    for name, (env, method, steps) in named.items():
        seconds, volumes = (
            np.array([x[key] for x in found[name]]) for key in ("seconds", "hypervolume")
        )
        whole = _true_volume(env)
        volumes, form = (100 * volumes / whole, "{:.1f}%") if whole else (volumes, "{:,.0f}")
        runs = {DEFAULT: "3 x ", SEPARATE: "8 x ", SWEEP: "7 x "}.get(method, "")
        mean, each = volumes.mean(), " / ".join(map(form.format, volumes))
        rows.append(
            [env, method, f"{runs}{steps:,}", f"{seconds.mean():.1f}", form.format(mean), each]
        )
        curve = curves.setdefault(env, {}).setdefault(method, [])
        curve.append((seconds.mean(), mean, mean - volumes.min(), volumes.max() - mean))
    bench.write(
        table(["environment", "method", "steps", "seconds", "hypervolume", "by seed"], rows)
    )

    with bench.picture(10.5, 6) as figure:
        lines: dict[str, Any] = {}
        for k, (env, methods) in enumerate(curves.items(), 1):
            unit = "% of the true hypervolume" if _true_volume(env) else "hypervolume"
            ax = figure.add_subplot(2, 3, k, title=env, xlabel="seconds", ylabel=unit)
            for method, curve in methods.items():
                color = f"C{[*OURS, *PEERS].index(method)}"
                x, y, *errors = np.transpose(curve)
                lines[method] = ax.errorbar(x, y, np.abs(errors), marker="o", color=color)
            ax.set_xlim(left=0)
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)


if __name__ == "__main__":
    main()
