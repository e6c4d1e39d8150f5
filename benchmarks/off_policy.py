"""Our SAC beside Stable-Baselines3's and SBX's on three robots: returns by steps and by time."""

import importlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from benchmarks.harness import Scores
from benchmarks.sb3_peer import EPISODES, FIRST_EPISODE, summed

STEPS, MARKS = 50_000, 10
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


def _marked(k: int, seconds: float, act: Callable[[np.ndarray], Any], env_id: str) -> Scores:
    returns = returns_of(act, env_id, EPISODES if k == MARKS else _ON_THE_WAY)
    each = {f"return_{j}": x for j, x in enumerate(returns.tolist())} if k == MARKS else {}
    return {f"seconds_{k}": seconds, f"sum_{k}": float(returns.sum())} | each


def peer(package: str, env_id: str, steps: int, seed: int) -> Scores:
    """The package's SAC with its defaults, on the sum of the rewards."""
    warnings.filterwarnings("ignore", ".*precision lowered")
    model = importlib.import_module(package).SAC("MlpPolicy", summed(env_id, 1), seed=seed)
    scores, seconds = {}, 0.0
    for k in range(1, MARKS + 1):
        began = time.process_time()
        model.learn(steps // MARKS, reset_num_timesteps=False)
        seconds += time.process_time() - began
        scores |= _marked(k, seconds, lambda x: model.predict(x, deterministic=True)[0], env_id)
    return scores
