"""Our PPO, A2C and SAC beside Stable-Baselines3's: the return in as many steps, and the time."""

import time
import warnings
from collections.abc import Callable, Sequence
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import gymnasium
import mo_gymnasium  # noqa: F401  (registers its environments)
import numpy as np
import stable_baselines3
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

import mogd_rl
from benchmarks.harness import Benchmark, Scores, table

PEER = "Stable-Baselines3"
RANDOM = "random actions"
# The raw sum is what the peer trains on. The other methods of ours have other aims.
OURS: dict[str, dict[str, Any]] = {
    "so-ppo, raw sum": {"algo": "so-ppo", "normalize_rewards": False},
    "so-ppo": {"algo": "so-ppo"},
    "mo-ppo": {"algo": "mo-ppo"},
    "so-a2c, raw sum": {"algo": "so-a2c", "normalize_rewards": False},
    "so-sac, raw sum": {"algo": "so-sac", "normalize_rewards": False},
    "so-sac": {"algo": "so-sac"},
    "mo-sac": {"algo": "mo-sac"},
}
EPISODES = 16  # of an evaluation
FIRST_EPISODE = 1000  # the seed of its first reset
_TIMED_STEPS = {"PPO": 8192, "A2C": 8192, "SAC": 1000}

Act = Callable[[np.ndarray], Any]  # from a batch of observations to their actions


class Task(NamedTuple):
    """An environment, an algorithm, and how much each side runs."""

    env: str
    algorithm: str
    steps: int
    peer_seeds: int
    our_seeds: int
    other_aims: tuple[str, ...] = ()

    @property
    def methods(self) -> list[str]:
        """The peer, our method with the peer's aim, and any others of ours."""
        raw_sum = f"so-{self.algorithm.lower()}, raw sum"
        return [f"{PEER} {self.algorithm}", raw_sum, *self.other_aims]


TASKS = (
    Task("mo-hopper-v5", "PPO", 150_000, 4, 4, ("so-ppo", "mo-ppo")),
    Task("mo-walker2d-v5", "PPO", 100_000, 2, 3, ("so-ppo", "mo-ppo")),
    Task("mo-halfcheetah-v5", "PPO", 100_000, 2, 3, ("mo-ppo",)),
    Task("CartPole-v1", "PPO", 50_000, 5, 5),
    Task("Pendulum-v1", "PPO", 100_000, 2, 3),
    Task("mo-mountaincar-v0", "PPO", 100_000, 2, 2),
    Task("four-room-v0", "PPO", 100_000, 2, 2),
    Task("CartPole-v1", "A2C", 50_000, 5, 5),
    Task("Reacher-v5", "SAC", 15_000, 3, 5),
    Task("Pusher-v5", "SAC", 25_000, 3, 5),
    Task("Ant-v5", "SAC", 25_000, 3, 5),
    Task("mo-halfcheetah-v5", "SAC", 50_000, 1, 5),
    Task("mo-hopper-v5", "SAC", 50_000, 1, 5),
    Task("mo-walker2d-v5", "SAC", 50_000, 1, 5, ("so-sac", "mo-sac")),
)


def _train_peer(env_id: str, algorithm: str, steps: int, seed: int) -> Act:
    """Train with the peer's defaults on the sum of the rewards. PPO and A2C get VecNormalize."""

    def summed() -> gymnasium.Env:
        env = gymnasium.make(env_id, disable_env_checker=True)
        return gymnasium.wrappers.TransformReward(env, lambda r: float(np.asarray(r).sum()))

    envs: VecEnv = DummyVecEnv([summed])
    normalise: Callable[[np.ndarray], Any] = np.asarray
    if algorithm != "SAC":
        envs = VecNormalize(envs)
        normalise = envs.normalize_obs
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", envs, seed=seed, device="cpu")
    model.learn(steps)
    return lambda observations: model.predict(normalise(observations), deterministic=True)[0]


def _train(env_id: str, method: str, steps: int, seed: int) -> Act:
    """Return the method's last policy. Neither side chooses among earlier ones."""
    warnings.filterwarnings("ignore", ".*precision lowered")
    if method == RANDOM:
        space = gymnasium.make(env_id).action_space
        space.seed(seed)
        return lambda observations: [space.sample() for _ in observations]
    if method.startswith(PEER):
        return _train_peer(env_id, method.split()[-1], steps, seed)
    settings = OURS[method] | {"env": env_id, "total_steps": steps, "seed": seed}
    with TemporaryDirectory() as folder:
        return mogd_rl.train(settings, out=folder, eval_episodes=0).policy.predict


def run(env_id: str, method: str, steps: int, seed: int) -> Scores:
    """Train, and return the mean over some episodes of the sum of all rewards."""
    act = _train(env_id, method, steps, seed)
    envs = [gymnasium.make(env_id, disable_env_checker=True) for _ in range(EPISODES)]
    running = {env: env.reset(seed=FIRST_EPISODE + i)[0] for i, env in enumerate(envs)}
    total = 0.0
    while running:
        for env, action in zip(list(running), act(np.array(list(running.values()))), strict=True):
            running[env], reward, terminated, truncated, _ = env.step(action)
            total += float(np.asarray(reward).sum())
            if terminated or truncated:
                del running[env]
    return {"return": total / EPISODES}


def time_ratio(task: Task) -> float:
    """Return the processor's time for a short run of ours on the raw sum, over the peer's."""
    seconds = []
    for method in task.methods[:2]:
        began = time.process_time()
        _train(task.env, method, min(task.steps, _TIMED_STEPS[task.algorithm]), 0)
        seconds.append(time.process_time() - began)
    return seconds[1] / seconds[0]


def cases_of(tasks: Sequence[Task]) -> tuple[dict[str, tuple[Any, ...]], dict[str, int]]:
    """Return the arguments of each named run, and its number of seeds."""
    cases: dict[str, tuple[Any, ...]] = {}
    counts = {}
    for task in tasks:
        for method in (RANDOM, *task.methods):
            name = f"{task.env}: {method}"
            cases[name] = (task.env, method, task.steps)
            counts[name] = task.our_seeds if method in OURS else task.peer_seeds
        counts[f"{task.env}: {RANDOM}"] = 1
    return cases, counts


def _rows(task: Task, returns: dict[str, np.ndarray]) -> list[list[str]]:
    random = returns[f"{task.env}: {RANDOM}"].mean()
    peers_gain = returns[f"{task.env}: {task.methods[0]}"].mean() - random
    rows = []
    for k, method in enumerate(task.methods):
        own = returns[f"{task.env}: {method}"]
        digits = int(abs(own).max() < 50)
        mean, *each = (f"{x:.{digits}f}" for x in (own.mean(), *own))
        gain = f"{(own.mean() - random) / peers_gain:.0%}" if k and peers_gain > 0 else ""
        ratio = f"{time_ratio(task):.2f}" if k == 1 else ""
        label = "" if k else f"{task.env}, {task.steps:,} steps"
        rows.append([label, method, mean, ", ".join(each), gain, ratio])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    bench = Benchmark.from_flags("sb3", __doc__, argv)
    tasks = [Task("Pendulum-v1", "SAC", 20, 1, 1)] if bench.quick else TASKS
    cases, counts = cases_of(tasks)
    runs = bench.recorded(run, cases, lambda name: bench.seeds[: counts[name]])
    returns = {name: np.array([x["return"] for x in seeds]) for name, seeds in runs.items()}
    header = ["task", "method", "return", "each seed", "gain / peer's", "time / peer's"]
    bench.write(table(header, [row for task in tasks for row in _rows(task, returns)]))

    with bench.picture(11, 8) as figure:
        for task, ax in zip(tasks, figure.subplots(7, 2).T.flat, strict=False):
            for method in reversed(task.methods):
                own = returns[f"{task.env}: {method}"]
                ax.plot(own, [method] * len(own), "o-", color="0.5" if PEER in method else "C0")
            ax.set_title(f"{task.env}: return of each seed", loc="left", fontsize=9)
            ax.tick_params(labelsize=8)
            ax.margins(y=0.3)


if __name__ == "__main__":
    main()
