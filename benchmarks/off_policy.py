"""Our SAC beside Stable-Baselines3's on six robots: the return in as many steps, and the time."""

import time
import warnings
from collections.abc import Callable, Sequence
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium
import numpy as np
import stable_baselines3 as sb3

import mogd_rl
from benchmarks.harness import Benchmark, Scores, table
from benchmarks.marks import MARKS, marked
from benchmarks.sb3_peer import EPISODES, FIRST_EPISODE, summed

STEPS = {
    "Reacher-v5": 15_000,
    "Pusher-v5": 25_000,
    "Ant-v5": 25_000,
    "mo-halfcheetah-v5": 50_000,
    "mo-hopper-v5": 50_000,
    "mo-walker2d-v5": 50_000,
}
SB3 = "Stable-Baselines3"
OURS: dict[str, dict[str, Any]] = {"so-sac": {"normalize_rewards": False}, "mo-sac": {}}
_BALANCED_TASKS = ("mo-walker2d-v5",)  # on which mo-sac runs too
_PEER_STEPS = 75_000  # on each task, over all its seeds. They take the peer 10 to 25 minutes
_EPISODES_ON_THE_WAY = 4
_TIMED_STEPS = 2000

Act = Callable[[np.ndarray], Any]


def returns_of(act: Act, env_id: str, episodes: int) -> np.ndarray:
    """Return the mean return of each reward."""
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


def _evaluate(mark: int, act: Act, env_id: str) -> Scores:
    episodes = EPISODES if mark == MARKS else _EPISODES_ON_THE_WAY
    return {f"sum_{mark}": float(returns_of(act, env_id, episodes).sum())}


def _peer(env_id: str, steps: int, seed: int) -> Scores:
    """Train Stable-Baselines3's SAC with its defaults, on the sum of the rewards."""
    model = sb3.SAC("MlpPolicy", summed(env_id, 1), seed=seed)
    scores = {}
    for mark in range(1, MARKS + 1):
        model.learn(steps // MARKS, reset_num_timesteps=False)
        scores |= _evaluate(mark, lambda x: model.predict(x, deterministic=True)[0], env_id)
    return scores


def run(env_id: str, method: str, steps: int, seed: int) -> Scores:
    """Return the summed return after each tenth of the steps."""
    warnings.filterwarnings("ignore", ".*precision lowered")
    if method == SB3:
        return _peer(env_id, steps, seed)
    if method in OURS:
        settings = {"env": env_id, "algo": method, "total_steps": steps, "seed": seed}
        return marked(settings | OURS[method], lambda ours, k: _evaluate(k, ours.predict, env_id))
    space = gymnasium.make(env_id).action_space
    space.seed(seed)
    return _evaluate(MARKS, lambda rows: [space.sample() for _ in rows], env_id)


def time_ratio(env_id: str, steps: int) -> float:
    """Return the time of a run of so-sac over the peer's. Both update on nine steps of ten."""
    model = sb3.SAC("MlpPolicy", summed(env_id, 1), learning_starts=steps // 10)
    began = time.process_time()
    model.learn(steps)
    theirs = time.process_time() - began
    settings = {"env": env_id, "algo": "so-sac", "total_steps": steps} | OURS["so-sac"]
    with TemporaryDirectory() as folder:
        began = time.process_time()
        mogd_rl.train(settings, out=folder, eval_episodes=0)
        return (time.process_time() - began) / theirs


def _curves(runs: list[Scores]) -> np.ndarray:
    """Return the summed returns, of shape (seeds, marks)."""
    return np.array([[one[f"sum_{k}"] for k in range(1, MARKS + 1)] for one in runs])


def _cells(runs: list[Scores], peer: list[Scores], random: list[Scores]) -> list[str]:
    last, peers_last = _curves(runs)[:, -1], _curves(peer)[:, -1]
    start = random[0][f"sum_{MARKS}"]
    digits = int(abs(last).max() < 100)
    each_seed = ", ".join(f"{x:.{digits}f}" for x in last)
    gain = (last.mean() - start) / (peers_last.mean() - start)
    return [f"{last.mean():.{digits}f}", each_seed, f"{gain:.0%}"]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("off_policy", __doc__, argv)
    steps = {"mogd/LQR-v0": 20} if bench.quick else STEPS
    methods = {env: [SB3, *OURS] if env in _BALANCED_TASKS else [SB3, "so-sac"] for env in steps}
    cases = {
        f"{env}: {x}": (env, x, steps[env]) for env in steps for x in ["random", *methods[env]]
    }

    def seeds(name: str) -> Sequence[int]:
        _, method, length = cases[name]
        if method == SB3:
            return bench.seeds[: _PEER_STEPS // length]
        return bench.seeds if method in OURS else bench.seeds[:1]

    runs = bench.recorded(run, cases, seeds)
    rows = []
    for env in steps:
        for method in methods[env]:
            cells = _cells(*(runs[f"{env}: {x}"] for x in (method, SB3, "random")))
            is_timed = method == "so-sac"
            ratio = f"{time_ratio(env, min(_TIMED_STEPS, steps[env])):.2f}" if is_timed else ""
            rows.append([env, f"{steps[env]:,}", method, *cells, ratio])
    header = ["task", "steps", "method", "return", "each seed", "gain / peer's", "time / peer's"]
    bench.write(table(header, rows))

    with bench.picture(10, 5) as figure:
        for env, ax in zip(steps, figure.subplots(2, 3).flat, strict=False):
            marks = np.linspace(steps[env] / MARKS, steps[env], MARKS)
            for method in methods[env]:
                curves = _curves(runs[f"{env}: {method}"])
                ax.plot(marks, curves.mean(axis=0), label=method)
                ax.fill_between(marks, curves.min(axis=0), curves.max(axis=0), alpha=0.15)
            ax.set(title=env, xlabel="steps", ylabel="return")
        ax.legend()


if __name__ == "__main__":
    main()
