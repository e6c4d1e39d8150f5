"""One policy for the hopper's whole front: hypervolume by steps and by time, beside CAPQL."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import moocore
import numpy as np

from benchmarks.harness import Benchmark, Scores, table
from benchmarks.marks import MARKS, marked
from benchmarks.morl_peers import capql_agent
from benchmarks.sb3_peer import FIRST_EPISODE

HOPPER, GAMMA, REFERENCE = "mo-hopper-v5", 0.99, -100.0
RUNS = {  # the method, its steps, and how many seeds it gets
    "mo-sac": ("mo-sac", 150_000, 3),
    "mo-sac, longer": ("mo-sac", 300_000, 1),
    "CAPQL": ("CAPQL", 30_000, 1),
}
_JUDGED = 2, 4, 6, 8, 10  # of the marks
_GRID = 10  # parts of the simplex's side, which gives 66 preferences of three shares
_HORIZON = 500  # steps, after which less than 1% of a discounted return is left


def volume(act: Callable[[np.ndarray, np.ndarray], Any], env_id: str, n: int) -> float:
    """Of the discounted returns of one episode at each preference of a grid."""
    grid = np.array([x for x in np.ndindex((_GRID + 1,) * n) if sum(x) == _GRID]) / _GRID
    envs = [gymnasium.make(env_id, disable_env_checker=True) for _ in grid]
    running = {k: env.reset(seed=FIRST_EPISODE)[0] for k, env in enumerate(envs)}
    returns = np.zeros_like(grid)
    for t in range(_HORIZON):
        if not (live := list(running)):
            break
        for k, action in zip(live, act(np.array([*running.values()]), grid[live]), strict=True):
            running[k], reward, terminated, truncated, _ = envs[k].step(action)
            returns[k] += GAMMA**t * np.asarray(reward)
            if terminated or truncated:
                del running[k]
    return float(moocore.hypervolume(returns, ref=np.full(n, REFERENCE), maximise=True))


def run(env_id: str, method: str, steps: int, seed: int) -> Scores:
    """The hypervolume and the processor's seconds after each fifth of the steps."""
    os.environ["WANDB_MODE"] = "disabled"
    warnings.filterwarnings("ignore", ".*precision lowered")
    n = len(gymnasium.make(env_id).get_wrapper_attr("reward_space").low)

    def judged(k: int, act: Callable[[np.ndarray, np.ndarray], Any]) -> Scores:
        return {f"volume_{k}": volume(act, env_id, n)} if k in _JUDGED else {}

    if method != "CAPQL":
        settings = {"env": env_id, "algo": method, "conditioned": True, "gamma": GAMMA}
        return marked(
            settings | {"total_steps": steps, "seed": seed},
            lambda policy, k: judged(k, lambda x, aims: policy.predict(x, preference=aims)),
        )
    agent = capql_agent(lambda: gymnasium.make(env_id, disable_env_checker=True), GAMMA, seed)
    scores, seconds = {}, 0.0
    for k in _JUDGED:
        began = time.process_time()
        agent.train(steps // len(_JUDGED), None, np.full(n, REFERENCE), reset_num_timesteps=False)
        scores[f"seconds_{k}"] = seconds = seconds + time.process_time() - began
        scores |= judged(k, lambda x, aims: list(map(agent.eval, x, aims)))
    return scores


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("hopper_front", __doc__, argv)
    env, plan = ("mogd/LQR-v0", {"mo-sac": ("mo-sac", 20, 1)}) if bench.quick else (HOPPER, RUNS)
    budgets = {name: steps for name, (_, steps, _) in plan.items()}
    cases = {name: (env, method, steps) for name, (method, steps, _) in plan.items()}
    runs = bench.recorded(run, cases, lambda name: bench.seeds[: plan[name][2]])
    rows = []
    with bench.picture(9, 3.2) as figure:
        axes = figure.subplots(1, 2, sharey=True)
        for method, found in runs.items():
            volumes, seconds = (
                np.array([[one[f"{key}_{k}"] for k in _JUDGED] for one in found])
                for key in ("volume", "seconds")
            )
            places = budgets[method] * np.array(_JUDGED) / MARKS, seconds.mean(axis=0)
            for ax, x, label in zip(axes, places, ("steps", "seconds"), strict=True):
                ax.plot(x, volumes.mean(axis=0), "o-", label=method)
                ax.fill_between(x, volumes.min(axis=0), volumes.max(axis=0), alpha=0.15)
                ax.set(xlabel=label, ylabel="hypervolume")
            texts = (
                ", ".join(f"{x / 1e7:.2f}" for x in y) for y in (volumes.mean(0), volumes[:, -1])
            )
            rows.append([method, f"{budgets[method]:,}", f"{places[1][-1]:.0f}", *texts])
        axes[0].legend()
    header = ["method", "steps", "seconds", "hypervolume / 1e7, after each fifth", "last, by seed"]
    bench.write(table(header, rows))


if __name__ == "__main__":
    main()
