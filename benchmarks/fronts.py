"""Fronts on MO-Gymnasium, Reacher and edge caching: hypervolume by time."""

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
from benchmarks.harness import SEEDS, Benchmark, Scores, table

GAMMA = 0.99
DEFAULT = "the default"
ONE = "conditioned, 1,000 points"
SEPARATE = "separate policies"
SWEEP = "sweep of PPO sums"
LONG_SWEEP = "sweep of A2C sums"
OURS: dict[str, dict[str, Any]] = {
    DEFAULT: {},
    ONE: {"conditioned": True},
    SEPARATE: {"conditioned": False},
    SWEEP: {"algo": "so-ppo"},
    LONG_SWEEP: {"algo": "so-a2c"},
}
# The default front trains for at most 4 times total_steps. The PPO sweep's 7 policies share that.
_SWEEP_FRACTION = 4 / 7
_MULTIPLES = {DEFAULT: "3 to 4 x ", SEPARATE: "8 x ", SWEEP: "4 x ", LONG_SWEEP: "7 x "}
PEERS = {
    "Pareto Q-learning": morl_peers.pareto_q_learning,
    "PCN": morl_peers.pcn,
    "CAPQL": morl_peers.capql,
}


class Task(NamedTuple):
    """An environment, and the steps that each method gets: for ours, their ``total_steps``."""

    reference: tuple[float, ...]  # of the hypervolume
    budgets: dict[str, tuple[int, ...]]
    # The same point in undiscounted returns, if the hypervolume is of discounted ones.
    plain_reference: tuple[float, ...] | None = None
    kwargs: dict[str, Any] | None = None
    objectives: tuple[str, ...] = ()
    seeds: tuple[int, ...] = (501, 502, 503)  # that had no part in the defaults
    episodes: int = 32  # that judge each point of ours


def _each(steps: int, *methods: str) -> dict[str, tuple[int, ...]]:
    return dict.fromkeys(methods, (steps,))


_TREASURE = _each(40_000, DEFAULT, SWEEP, LONG_SWEEP) | {
    "Pareto Q-learning": (5000, 25_000),
    "PCN": (15_000,),
}
TASKS = {
    "deep-sea-treasure-v0": Task((0, -25), _TREASURE, (0, -29)),
    "deep-sea-treasure-concave-v0": Task((0, -25), _TREASURE, (0, -29)),
    "fruit-tree-v0": Task(
        (0,) * 6, _TREASURE | {ONE: (200_000,), "Pareto Q-learning": (1000, 5000)}, (0,) * 6
    ),
    "water-reservoir-v0": Task(
        (-500, -900),
        _each(80_000, DEFAULT, SWEEP, LONG_SWEEP) | {"CAPQL": (2000,)},
        (-790, -1420),
        kwargs={"normalized_action": True},
    ),
    "Reacher-v5": Task(
        (-12, -12),
        _each(50_000, DEFAULT, SWEEP),
        objectives=("reward_dist", "reward_ctrl"),
        seeds=SEEDS,
    ),
    "mo-halfcheetah-v5": Task((0, -4000), _each(100_000, DEFAULT, SWEEP), seeds=SEEDS, episodes=4),
    "mogd/EdgeCaching-v0": Task(
        (-64, -204.8, -64),
        _each(512_000, DEFAULT, SWEEP, LONG_SWEEP, SEPARATE),
        seeds=(501, 502, 503, 504, 505),
    ),
    "mo-hopper-v5": Task(
        (-100,) * 3,
        _each(500_000, DEFAULT),
        (-100,) * 3,
        kwargs={"max_episode_steps": 500},  # as in C-MORL's code
        seeds=SEEDS[:3],
        episodes=4,
    ),
}
_ONE_SEED = {("mogd/EdgeCaching-v0", LONG_SWEEP), ("mogd/EdgeCaching-v0", SEPARATE)}


def _ours(env: str, method: str, steps: int, seed: int) -> Scores:
    task = TASKS[env]
    settings: dict[str, Any] = {"env": env, "env_kwargs": task.kwargs or {}}
    settings |= {"objectives": task.objectives, "seed": seed, "eval_episodes": 0, **OURS[method]}
    settings["reference"] = task.plain_reference or task.reference
    settings["total_steps"] = round(steps * _SWEEP_FRACTION) if method == SWEEP else steps
    if task.plain_reference:
        settings["gamma"] = GAMMA
    with TemporaryDirectory() as folder:
        began = time.process_time()
        found = mogd_rl.front(settings, 1000 if method == ONE else None, jobs=1, out=folder)
        seconds = time.process_time() - began
        results = found["points"]
        if method != ONE and found["episodes"] < task.episodes:  # few would flatter a lucky point
            runs = (Path(folder, point["run"]) for point in results)
            results = [asdict(mogd_rl.evaluate(run, task.episodes)) for run in runs]
    key = "mean_discounted_return" if task.plain_reference else "mean_return"
    scores = {"seconds": seconds, "hypervolume": _volume(env, [point[key] for point in results])}
    if found["still_improving"] is not None:
        scores["still_improving"] = found["still_improving"]
    return scores


def run(env: str, method: str, steps: int, seed: int) -> Scores:
    """The processor's seconds, and the hypervolume."""
    os.environ["WANDB_MODE"] = "disabled"
    warnings.filterwarnings("ignore", ".*precision lowered")
    warnings.filterwarnings("ignore", "The front was still improving")
    if method in OURS:
        return _ours(env, method, steps, seed)
    reference = np.array(TASKS[env].reference, dtype=float)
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
    if not bench.quick and bench.only is None and find_spec("morl_baselines") is None:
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
        if bench.quick or (env, method) in _ONE_SEED:
            return TASKS[env].seeds[:1]
        return TASKS[env].seeds[: None if method in OURS else 2]

    found = bench.recorded(run, named, seeds)
    rows, curves = [], dict[str, dict[str, list[Any]]]()
    for name, (env, method, steps) in named.items():
        seconds, volumes = (
            np.array([x[key] for x in found[name]]) for key in ("seconds", "hypervolume")
        )
        whole = _true_volume(env)
        volumes, form = (100 * volumes / whole, "{:.1f}%") if whole else (volumes, "{:,.0f}")
        runs = _MULTIPLES.get(method, "")
        if all(scores.get("still_improving") for scores in found[name]):
            runs = runs.replace(" to 4", "")  # no point has trained further
        mean, each = volumes.mean(), " / ".join(map(form.format, volumes))
        rows.append(
            [env, method, f"{runs}{steps:,}", f"{seconds.mean():.1f}", form.format(mean), each]
        )
        curve = curves.setdefault(env, {}).setdefault(method, [])
        curve.append((seconds.mean(), mean, mean - volumes.min(), volumes.max() - mean))
    bench.write(
        table(["environment", "method", "steps", "seconds", "hypervolume", "by seed"], rows)
    )

    with bench.picture(10.5, 8.5) as figure:
        lines: dict[str, Any] = {}
        for k, (env, methods) in enumerate(curves.items(), 1):
            unit = "% of the true hypervolume" if _true_volume(env) else "hypervolume"
            ax = figure.add_subplot(3, 3, k, title=env, xlabel="seconds", ylabel=unit)
            for method, curve in methods.items():
                color = f"C{[*OURS, *PEERS].index(method)}"
                x, y, *errors = np.transpose(curve)
                lines[method] = ax.errorbar(x, y, np.abs(errors), marker="o", color=color)
            ax.set_xlim(left=0)
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)


if __name__ == "__main__":
    main()
