"""One run with a target reward, beside the environment's own reward and a search of weights."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import mogd_rl
from benchmarks.harness import SEEDS, Benchmark, Scores, table
from benchmarks.sb3 import EPISODES, FIRST_EPISODE
from benchmarks.shaped import TASKS, Shaped


class Authored(NamedTuple):
    """An environment whose author has weighed its rewards. The target is the first of them."""

    rewards: tuple[str, ...]
    weights: tuple[float, ...]
    steps: int
    are_in_info: bool = True


AUTHORED = {
    "mo-lunar-lander-continuous-v3": Authored(
        ("landing", "shaping", "main_fuel", "side_fuel"), (1, 1, 0.3, 0.03), 300_000, False
    ),
    "Reacher-v5": Authored(("reward_dist", "reward_ctrl"), (1, 1), 150_000),
    "Hopper-v5": Authored(("reward_forward", "reward_ctrl", "reward_survive"), (1, 1, 1), 150_000),
    "Swimmer-v5": Authored(("reward_forward", "reward_ctrl"), (1, 1), 100_000),
    "InvertedDoublePendulum-v5": Authored(
        ("reward_survive", "distance_penalty", "velocity_penalty"), (1, 1, 1), 60_000
    ),
}
_QUICK = {"mogd/LQR-v0": Authored(("cost_0", "cost_1"), (1, 1), 1, False)}
_TOY_METHODS = ("goal", "plain sum", "target alone", "search")
_TRIALS = 4  # of the search, each of a whole run
_LOWEST_WEIGHT = 0.01


def beside_own_reward(env: str, task: Authored, n_seeds: int, seed: int) -> Scores:
    """Train so many seeds with a goal and on the author's sum, and return `compare`'s findings."""
    warnings.simplefilter("ignore")
    shared: dict[str, Any] = {"env": env, "total_steps": task.steps, "seed": seed}
    shared |= {"objectives": task.rewards} if task.are_in_info else {}
    methods: dict[str, dict[str, Any]] = {
        "goal": {"goal": task.rewards[0]},
        "sum": {"algo": "so-ppo", "weights": task.weights, "normalize_rewards": False},
    }
    with TemporaryDirectory() as folder:
        runs = [
            mogd_rl.train(shared | settings, seeds=n_seeds, jobs=1, out=Path(folder, name))
            for name, settings in methods.items()
        ]
        found = mogd_rl.compare(*runs, seed=FIRST_EPISODE)
    untrained = [run.before.mean_return[0] for run in runs[1].runs if run.before]
    scores = {"untrained": float(np.mean(untrained))}
    for row in found["runs"]:
        for k, returns in enumerate(row["seed_returns"]):
            scores |= {f"{row['name']} {j} {k}": x for j, x in enumerate(returns)}
    verdicts = (verdict for verdict in found["verdicts"] if verdict["kind"] == "return")
    leads = {0: 1, None: 0, 1: -1}
    return scores | {f"lead {j}": leads[verdict["ahead"]] for j, verdict in enumerate(verdicts)}


def _by_seed(scores: Scores, method: str, reward: int) -> np.ndarray:
    return np.array([x for key, x in scores.items() if key.startswith(f"{method} {reward} ")])


def _row(env: str, task: Authored, scores: Scores) -> list[str]:
    ours, theirs = (_by_seed(scores, method, 0) for method in ("goal", "sum"))
    gain = (ours.mean() - scores["untrained"]) / (theirs.mean() - scores["untrained"])
    ahead, behind = (
        ", ".join(x for j, x in enumerate(task.rewards) if scores[f"lead {j}"] == lead) or "none"
        for lead in (1, -1)
    )
    cells = [_with_range(ours), _with_range(theirs), f"{gain:.0%}", ahead, behind]
    return [env, f"{task.steps:,}", task.rewards[0], *cells]


def without_own_reward(task: Shaped, method: str, seed: int) -> Scores:
    """Return the target reward's mean return over new episodes."""
    warnings.simplefilter("ignore")
    n = len(task.objectives)

    def trained(**settings: Any) -> mogd_rl.Policy:
        fixed = {"env": task.make, "objectives": task.objectives, "total_steps": task.steps}
        with TemporaryDirectory() as folder:
            return mogd_rl.train(fixed | settings, seed=seed, out=folder).policy

    if method == "goal":
        policy = trained(goal=task.objectives[0])
    elif method == "plain sum":
        policy = trained(algo="so-ppo", normalize_rewards=False)
    elif method == "target alone":
        policy = trained(algo="so-ppo", weights=np.eye(n)[0].tolist())
    else:  # on rescaled rewards, so that the search need not find the units too
        draws = _LOWEST_WEIGHT ** np.random.default_rng(seed).random((_TRIALS, n - 1))
        tried = [trained(algo="so-ppo", weights=[1, *x]) for x in draws]
        policy = max(tried, key=lambda one: mogd_rl.evaluate(one, EPISODES).mean_return[0])
    return {"target": mogd_rl.evaluate(policy, EPISODES, seed=FIRST_EPISODE).mean_return[0]}


def _with_range(values: Any) -> str:
    digits = 2 if np.abs(values).max() < 10 else 0
    mean, low, high = (f"{x:.{digits}f}" for x in (np.mean(values), min(values), max(values)))
    return f"{mean} ({low} to {high})"


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("goals", __doc__, argv)
    authored = _QUICK if bench.quick else AUTHORED
    cases = {env: (env, task, len(bench.seeds)) for env, task in authored.items()}
    found = {env: x for env, (x,) in bench.recorded(beside_own_reward, cases, SEEDS[:1]).items()}
    header = ["task", "steps", "target", "`--goal`", "own reward", "gain", "ahead on", "behind on"]
    first = table(header, [_row(env, task, found[env]) for env, task in authored.items()])

    toys = {"vault": TASKS["vault"]._replace(steps=1)} if bench.quick else TASKS
    methods = _TOY_METHODS[: 1 if bench.quick else None]
    toy_cases = {f"{name}: {x}": (task, x) for name, task in toys.items() for x in methods}
    runs = bench.recorded(without_own_reward, toy_cases, bench.seeds[:3])
    rows = [
        [name, *(_with_range([run["target"] for run in runs[f"{name}: {x}"]]) for x in methods)]
        for name in toys
    ]
    bench.write(first, table(["task", "`--goal`", *methods[1:]], rows))

    with bench.picture(8, 1.1 * len(found)) as figure:
        axes = figure.subplots(len(found), squeeze=False)[:, 0]
        for ax, (env, scores) in zip(axes, found.items(), strict=True):
            for method, label, color in (("sum", "own reward", "0.5"), ("goal", "--goal", "C0")):
                values = _by_seed(scores, method, 0)
                ax.plot(values, [label] * len(values), "o", color=color, alpha=0.7)
            ax.set_title(f"{env}: {authored[env].rewards[0]}", loc="left", fontsize=9)
            ax.tick_params(labelsize=8)
            ax.margins(y=0.4)


if __name__ == "__main__":
    main()
