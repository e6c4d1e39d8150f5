"""Our SAC beside Stable-Baselines3's and SBX's on three robots: returns by steps and by time."""

import importlib
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from scipy.stats import gmean

from benchmarks.harness import Benchmark, Scores, table
from benchmarks.marks import MARKS, marked
from benchmarks.sb3_peer import EPISODES, FIRST_EPISODE, summed

STEPS, ROBOTS = 50_000, ("mo-halfcheetah-v5", "mo-hopper-v5", "mo-walker2d-v5")
SB3 = "Stable-Baselines3"
PEERS = {SB3: "stable_baselines3", "SBX": "sbx"}
OURS: dict[str, dict[str, Any]] = {"so-sac": {"normalize_rewards": False}, "mo-sac": {}}
_PEER_SEEDS, _SBX_ROBOT = 1, ROBOTS[1]  # a peer's run takes as long as eight of ours
_ON_THE_WAY = 4  # episodes of an evaluation before the last


def returns_of(act: Callable[[np.ndarray], Any], env_id: str, episodes: int) -> np.ndarray:
    """The mean return of each objective."""
    envs = [gymnasium.make(env_id, disable_env_checker=True) for _ in range(episodes)]
    running = {env: env.reset(seed=FIRST_EPISODE + i)[0] for i, env in enumerate(envs)}
    total: Any = 0.0
    while running:
        for env, action in zip(list(running), act(np.array(list(running.values()))), strict=True):
            running[env], reward, terminated, truncated, _ = env.step(action)
            total += np.array(reward, dtype=np.float64, ndmin=1)
            if terminated or truncated:
                del running[env]
    return total / episodes


def _judged(k: int, act: Callable[[np.ndarray], Any], env_id: str) -> Scores:
    returns = returns_of(act, env_id, EPISODES if k == MARKS else _ON_THE_WAY)
    each = {f"return_{j}": x for j, x in enumerate(returns.tolist())} if k == MARKS else {}
    return {f"sum_{k}": float(returns.sum())} | each


def peer(package: str, env_id: str, steps: int, seed: int) -> Scores:
    """The package's SAC with its defaults, on the sum of the rewards."""
    model = importlib.import_module(package).SAC("MlpPolicy", summed(env_id, 1), seed=seed)
    scores, seconds = {}, 0.0
    for k in range(1, MARKS + 1):
        began = time.process_time()
        model.learn(steps // MARKS, reset_num_timesteps=False)
        seconds += time.process_time() - began
        scores[f"seconds_{k}"] = seconds
        scores |= _judged(k, lambda x: model.predict(x, deterministic=True)[0], env_id)
    return scores


def run(env_id: str, method: str, steps: int, seed: int) -> Scores:
    """The summed return and the seconds after each tenth of the steps, and the last returns."""
    warnings.filterwarnings("ignore", ".*precision lowered")
    if method in PEERS:
        return peer(PEERS[method], env_id, steps, seed)
    if method in OURS:
        settings = {"env": env_id, "algo": method, "total_steps": steps, "seed": seed}
        return marked(settings | OURS[method], lambda ours, k: _judged(k, ours.predict, env_id))
    space = gymnasium.make(env_id).action_space
    space.seed(seed)
    return _judged(MARKS, lambda rows: [space.sample() for _ in rows], env_id)


def _curve(runs: list[Scores], key: str) -> np.ndarray:
    """(seeds, marks)."""
    return np.array([[one[f"{key}_{k}"] for k in range(1, MARKS + 1)] for one in runs])


def _returns(runs: list[Scores]) -> np.ndarray:
    keys = sorted(key for key in runs[0] if key.startswith("return"))
    return np.array([[one[key] for key in keys] for one in runs]).mean(axis=0)


def _cells(runs: list[Scores], theirs: list[Scores], chance: list[Scores]) -> list[str]:
    sums, seconds = _curve(runs, "sum"), _curve(runs, "seconds")
    gains = np.array([_returns(x) - _returns(chance) for x in (runs, theirs)])
    there = sums.mean(axis=0) >= _curve(theirs, "sum")[:, -1].mean()
    share = seconds.mean(axis=0)[there.argmax()] / _curve(theirs, "seconds")[:, -1].mean()
    return [
        ", ".join(f"{x:.0f}" for x in _returns(runs)),
        f"{sums[:, -1].mean():.0f} ({', '.join(f'{x:.0f}' for x in sums[:, -1])})",
        f"{sums.max(axis=1).mean():.0f}",
        f"{gmean(gains[0] / gains[1]):.2f}" if (gains > 0).all() else "",
        f"{seconds[:, -1].mean():.0f}",
        f"{share:.2f}" if there.any() else "not reached",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("off_policy", __doc__, argv)
    envs, steps = (["mogd/LQR-v0"], 20) if bench.quick else (ROBOTS, STEPS)
    methods = [SB3, "mo-sac"] if bench.quick else [*PEERS, *OURS]
    cases = {
        f"{env}: {x}": (env, x, steps)
        for env in envs
        for x in ["random", *methods]
        if x != "SBX" or env == _SBX_ROBOT
    }
    runs = bench.recorded(
        run, cases, lambda name: bench.seeds[: 3 if cases[name][1] in OURS else _PEER_SEEDS]
    )
    header = ["task", "method", "returns", "sum (each seed)", "best sum on the way"]
    header += ["gains over SB3's", "seconds", "share of SB3's time to reach its sum"]
    rows = [
        [env, x, *_cells(*(runs[f"{env}: {name}"] for name in (x, SB3, "random")))]
        for env in envs
        for x in methods
        if f"{env}: {x}" in runs
    ]
    bench.write(table(header, rows))
    with bench.picture(10, 5) as figure:
        for env, axes in zip(envs, figure.subplots(2, len(envs), squeeze=False).T, strict=True):
            for method in (x for x in methods if f"{env}: {x}" in runs):
                sums, seconds = (_curve(runs[f"{env}: {method}"], x) for x in ("sum", "seconds"))
                color = f"C{methods.index(method)}"
                places = np.linspace(steps / MARKS, steps, MARKS), seconds.mean(axis=0)
                for ax, x, label in zip(axes, places, ("steps", "seconds"), strict=True):
                    ax.plot(x, sums.mean(axis=0), label=method, color=color)
                    ax.fill_between(x, sums.min(axis=0), sums.max(axis=0), alpha=0.15, color=color)
                    ax.set(xlabel=label, ylabel="summed return")
            axes[0].set_title(env)
        lines = figure.axes[len(envs) // 2].get_legend_handles_labels()
        figure.legend(*lines, loc="outside lower center", ncols=len(methods))


if __name__ == "__main__":
    main()
