"""Speed beside Stable-Baselines3, with several processes, and memory over a long run."""

import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecNormalize

import mogd_rl
from benchmarks.harness import ROOT, Benchmark, table
from benchmarks.sb3_peer import summed

EDGE, CAR, HOPPER = "mogd/EdgeCaching-v0", "mo-mountaincar-v0", "mo-hopper-v5"
EQUAL = {(EDGE, "mo-a2c"): 12_800, (EDGE, "mo-ppo"): 10_240}
EQUAL |= {(CAR, "mo-a2c"): 12_800, (CAR, "mo-ppo"): 10_240}
ROBOTS, ROBOT_STEPS = (HOPPER, "mo-halfcheetah-v5", "mo-walker2d-v5"), 4096
LONGER = 4  # our runs, which would otherwise be too short to time
_IN_A_RANK = """
import sys, mogd_rl
from benchmarks.trainer_speed import HOPPER, ours
config = mogd_rl.Config(env=HOPPER, algo="mo-ppo", total_steps=int(sys.argv[1]), eval_episodes=0)
if speed := ours(config, sys.argv[2]):
    print(speed)
"""


def ours(config: mogd_rl.Config, folder: str | None = None) -> float:
    """Steps a second from a run's first row of metrics to its last, checkpoints included."""
    marks: list[tuple[float, float]] = []
    with TemporaryDirectory() as own:
        mogd_rl.train(
            config,
            out=folder or own,
            callback=lambda row: marks.append((row["steps"], time.perf_counter())),
        )
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1]) if marks else 0.0


def theirs(config: mogd_rl.Config, *, equal: bool) -> float:
    """Steps a second of ``learn``: with our networks, rollouts and minibatches, or its defaults."""
    kind, options = sb3.PPO if config.many_passes else sb3.A2C, dict[str, Any]()
    if equal:
        sizes = {"pi": list(config.actor_hidden), "vf": list(config.critic_hidden)}
        activation = torch.nn.ReLU if config.activation == "relu" else torch.nn.Tanh
        options["policy_kwargs"] = {"net_arch": sizes, "activation_fn": activation}
        options["n_steps"] = config.n_steps
        if config.many_passes:
            size = config.n_envs * config.n_steps // config.n_minibatches
            options |= {"n_epochs": config.n_epochs, "batch_size": size}
    envs = summed(config.env, config.n_envs) if equal else VecNormalize(summed(config.env, 1))
    model = kind("MlpPolicy", envs, seed=config.seed, device="cpu", **options)
    began = time.perf_counter()
    return float(model.learn(config.total_steps).num_timesteps / (time.perf_counter() - began))


def in_ranks(ranks: int, steps: int) -> float:
    """`ours` on the hopper, under ``torchrun``."""
    with TemporaryDirectory() as folder:
        torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        program = [sys.executable, "-c", _IN_A_RANK, str(steps), str(Path(folder, "run"))]
        command = [*torchrun, "--standalone", "--no-python", *program]
        return float(subprocess.check_output(command, cwd=ROOT, text=True).split()[-1])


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


def _ratio(pairs: np.ndarray) -> str:
    ratios = pairs[:, 0] / pairs[:, 1]
    return f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"


def main(argv: Sequence[str] | None = None) -> None:
    """Run the benchmark. Nothing runs in parallel."""
    bench = Benchmark.from_flags("trainer_speed", __doc__, argv)
    warnings.filterwarnings("ignore", ".*precision lowered")
    cases = {(*key, True): steps for key, steps in EQUAL.items()}
    cases |= {(env, "mo-ppo", False): ROBOT_STEPS for env in ROBOTS}
    speeds = {}
    for (env, algo, equal), steps in (
        {(EDGE, "mo-a2c", True): 256} if bench.quick else cases
    ).items():
        config = mogd_rl.Config.model_validate({"env": env, "algo": algo, "eval_episodes": 0})
        short = [config.replace(seed=seed, total_steps=steps) for seed in bench.seeds[:3]]
        pairs = [
            (ours(one.replace(total_steps=LONGER * steps)), theirs(one, equal=equal))
            for one in short
        ]
        speeds[env, algo, "equal" if equal else "each its defaults"] = np.array(pairs)

    processes = {}
    if not bench.quick:
        steps = 2 * LONGER * ROBOT_STEPS
        robot = mogd_rl.Config(env=HOPPER, algo="mo-ppo", total_steps=steps, eval_episodes=0)
        processes["one process"] = ours(robot)
        processes["2 workers"] = ours(robot.replace(workers=2))
        processes["2 ranks"] = in_ranks(2, steps)

    memory = resident_megabytes(256 if bench.quick else 1_024_000)
    tenths = np.interp([0.1, 0.5, 0.95], np.linspace(0, 1, len(memory)), memory)
    bench.write(
        table(
            ["environment", "algorithm", "settings", "mogd-rl", "Stable-Baselines3", "ratio"],
            [
                [*key, *np.median(x, axis=0).round().astype(int), _ratio(x)]
                for key, x in speeds.items()
            ],
        ),
        table(
            ["mo-ppo on the hopper", "steps a second"],
            [[name, f"{speed:.0f}"] for name, speed in processes.items()],
        ),
        table(
            ["share of the long run", "10%", "50%", "95%"],
            [["resident MB", *tenths.round().astype(int)]],
        ),
    )
    with bench.picture(9, 3) as figure:
        left, right = figure.subplots(1, 2)
        ratios = [np.median(x[:, 0] / x[:, 1]) for x in speeds.values()]
        left.barh([f"{algo}, {env}" for env, algo, _ in speeds], ratios)
        left.axvline(1, color="k")
        left.set_xlabel("speed over Stable-Baselines3's")
        right.plot(np.linspace(0, 100, len(memory)), memory)
        right.set(
            xlabel="share of the long run, %", ylabel="resident MB", ylim=(0, 1.2 * memory.max())
        )


if __name__ == "__main__":
    main()
