"""Steps a second beside Stable-Baselines3 on the summed reward, and memory over a long run."""

import threading
import time
import warnings
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium
import mo_gymnasium  # noqa: F401  (registers its environments)
import numpy as np
import psutil
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

import mogd_envs  # noqa: F401  (registers ours)
import mogd_rl
from benchmarks.harness import Benchmark, summary, table

ENVS = ("mogd/EdgeCaching-v0", "mo-mountaincar-v0")


def ours(config: mogd_rl.Config) -> float:
    """Steps a second of a whole ``train``, with its checkpoints and picture."""
    with TemporaryDirectory() as folder:
        began = time.perf_counter()
        return mogd_rl.train(config, out=folder).steps / (time.perf_counter() - began)


def theirs(config: mogd_rl.Config) -> float:
    """Steps a second of ``learn``, with the same networks, rollouts and minibatches."""

    def make() -> gymnasium.Env:
        env = gymnasium.make(config.env, disable_env_checker=True)
        return gymnasium.wrappers.TransformReward(env, lambda r: float(np.sum(np.asarray(r))))

    sizes = {"pi": list(config.actor_hidden), "vf": list(config.critic_hidden)}
    options: dict[str, Any] = {"n_steps": config.n_steps, "seed": config.seed, "device": "cpu"}
    options["policy_kwargs"] = {"net_arch": sizes, "activation_fn": torch.nn.ReLU}
    kind = sb3.A2C
    if config.algo.endswith("ppo"):
        kind, size = sb3.PPO, config.n_envs * config.n_steps // config.n_minibatches
        options |= {"n_epochs": config.n_epochs, "batch_size": size}
    model = kind("MlpPolicy", DummyVecEnv([make] * config.n_envs), **options)
    began = time.perf_counter()
    return float(model.learn(config.total_steps).num_timesteps / (time.perf_counter() - began))


def resident_megabytes(steps: int) -> np.ndarray:
    """The process's memory during a run on edge caching."""
    samples, done = [psutil.Process().memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            samples.append(psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    ours(mogd_rl.Config(total_steps=steps))
    done.set()
    return np.array(samples) / 1e6


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark. Nothing runs in parallel."""
    bench = Benchmark.from_flags("trainer_speed", __doc__, argv)
    warnings.filterwarnings("ignore", ".*precision lowered")
    speeds = {}
    for env in ENVS[: 1 if bench.quick else None]:
        for algo, steps in (("mo-a2c", 256_000), ("mo-ppo", 51_200)):
            settings = {"env": env, "algo": algo, "total_steps": 256, "eval_episodes": 0}
            config = mogd_rl.Config.model_validate(settings)
            if not bench.quick:
                ours(config)  # loads what a first run imports
                config = config.replace(total_steps=steps)
            seeded = [config.replace(seed=seed) for seed in bench.seeds]
            speeds[env, algo] = np.array([(ours(one), theirs(one)) for one in seeded])
    memory = resident_megabytes(256 if bench.quick else 5_120_000)
    tenths = np.interp([0.1, 0.5, 0.95], np.linspace(0, 1, len(memory)), memory)
    bench.write(
        table(
            ["environment", "algorithm", "mogd-rl", "Stable-Baselines3", "ratio"],
            [
                [*key, summary(x[:, 0], 0), summary(x[:, 1], 0), summary(x[:, 0] / x[:, 1], 2)]
                for key, x in speeds.items()
            ],
        ),
        table(
            ["share of the long run", "10%", "50%", "95%"],
            [["resident MB", *tenths.round().astype(int)]],
        ),
    )
    with bench.picture(9, 3) as figure:
        left, right = figure.subplots(1, 2)
        ratios = [np.mean(x[:, 0] / x[:, 1]) for x in speeds.values()]
        left.barh([f"{algo}, {env}" for env, algo in speeds], ratios)
        left.axvline(1, color="k")
        left.set_xlabel("speed over Stable-Baselines3's")
        right.plot(np.linspace(0, 100, len(memory)), memory)
        right.set(
            xlabel="share of the long run, %", ylabel="resident MB", ylim=(0, 1.2 * memory.max())
        )


if __name__ == "__main__":
    main()
