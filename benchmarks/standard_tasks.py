"""Our defaults beside Stable-Baselines3's, at equal steps, on robots, control and a grid world."""

import time
import warnings
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import mogd_rl
from benchmarks.harness import Benchmark, Scores, table
from benchmarks.sb3_peer import EPISODES, FIRST_EPISODE, Outcome, with_defaults

HOPPER = "mo-hopper-v5"
TASKS = {
    HOPPER: 150_000,
    "mo-halfcheetah-v5": 100_000,
    "mo-walker2d-v5": 100_000,
    "CartPole-v1": 50_000,
    "Pendulum-v1": 100_000,
    "mo-mountaincar-v0": 100_000,
    "four-room-v0": 100_000,
}
ONE_REWARD = ("CartPole-v1", "Pendulum-v1")  # where mo- and so- are the same run
_SEEDS = {HOPPER: 4, "CartPole-v1": 5}  # where two would hide how much runs differ
PEER = "Stable-Baselines3"
PPO: dict[str, Any] = {
    f"{PEER} PPO": "PPO",
    "so-ppo on the raw sum": {"algo": "so-ppo", "normalize_rewards": False},
    "so-ppo": {"algo": "so-ppo"},
    "mo-ppo": {"algo": "mo-ppo"},
}
A2C: dict[str, Any] = {f"{PEER} A2C": "A2C", "mo-a2c": {"algo": "mo-a2c"}}


def run(env: str, method: str | dict[str, Any], steps: int, seed: int) -> Scores:
    """Train with a peer's class or with our settings, and play the same episodes."""
    warnings.filterwarnings("ignore", ".*precision lowered")
    if isinstance(method, str):
        return scores(with_defaults(env, method, steps, seed))
    with TemporaryDirectory() as folder:
        began = time.process_time()
        policy = mogd_rl.train(method, env=env, total_steps=steps, seed=seed, out=folder).policy
        seconds = time.process_time() - began
    likely, drawn = (
        mogd_rl.evaluate(policy, EPISODES, seed=FIRST_EPISODE, stochastic=draws).mean_return
        for draws in (False, True)
    )
    return scores(Outcome(likely, drawn, seconds))


def scores(outcome: Outcome) -> Scores:
    """One row of the raw results."""
    returns = {f"return_{j}": value for j, value in enumerate(outcome.returns)}
    sums = {"sum": sum(outcome.returns), "drawn_sum": sum(outcome.drawn)}
    return sums | {"seconds": outcome.seconds} | returns


def methods(env: str) -> dict[str, Any]:
    """Those that run on this task."""
    if env in ONE_REWARD:
        return {name: x for name, x in (PPO | A2C).items() if "so-" not in name}
    return PPO


def _cells(runs: list[Scores]) -> list[str]:
    def mean(key: str) -> str:
        value = float(np.mean([one[key] for one in runs]))
        return f"{value:.0f}" if abs(value) >= 10 else f"{value:.1f}"

    returns = [mean(key) for key in sorted(runs[0]) if key.startswith("return")]
    sums = ", ".join(f"{one['sum']:.0f}" for one in runs)
    return [", ".join(returns), f"{mean('sum')} ({sums})", mean("drawn_sum")]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("standard_tasks", __doc__, argv)
    tasks = {"CartPole-v1": 64} if bench.quick else TASKS
    cases = {
        f"{env}: {name}": (env, method, steps)
        for env, steps in tasks.items()
        for name, method in (A2C if bench.quick else methods(env)).items()
    }
    results = bench.recorded(run, cases, lambda name: bench.seeds[: _SEEDS.get(cases[name][0], 2)])
    header = ["task", "method", "returns", "sum (each seed)", "sum, drawn actions"]
    bench.write(table(header, [[*key.split(": "), *_cells(runs)] for key, runs in results.items()]))
    with bench.picture(9, 1.3 * len(tasks)) as figure:
        for ax, env in zip(figure.subplots(len(tasks), squeeze=False)[:, 0], tasks, strict=True):
            own = {key.split(": ")[1]: x for key, x in results.items() if key.startswith(env)}
            for name, runs in reversed(own.items()):
                sums = [one["sum"] for one in runs]
                ax.plot(sums, [name] * len(sums), "o-", color="0.5" if PEER in name else "C0")
            ax.set_title(f"{env}: summed return", loc="left", fontsize=9)
            ax.tick_params(labelsize=8)
            ax.margins(y=0.2)


if __name__ == "__main__":
    main()
