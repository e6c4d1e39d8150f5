"""The algorithms of MORL-Baselines, each as the front that it holds after some steps."""

import io
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import gymnasium
import numpy as np
import torch

Make = Callable[[], Any]
Found = tuple[float, np.ndarray]  # the processor's seconds in training, and discounted returns
# Short episodes are cheap beside updates. With these, PCN finds more in less time than by default.
_PCN = {
    "num_er_episodes": 200,
    "max_buffer_size": 500,
    "num_step_episodes": 30,
    "num_model_updates": 10,
}


def pareto_q_learning(
    make: Make, gamma: float, reference: np.ndarray, steps: int, seed: int
) -> Found:
    """Van Moffaert and Nowé's tabular method."""
    from morl_baselines.multi_policy.pareto_q_learning.pql import PQL

    began, env = time.process_time(), _seeded(make, seed)
    agent = PQL(env, reference, gamma, epsilon_decay_steps=steps, seed=seed, log=False)
    targets = agent.train(steps, make())
    return time.process_time() - began, np.array([agent.track_policy(x, make()) for x in targets])


def pcn(make: Make, gamma: float, reference: np.ndarray, steps: int, seed: int) -> Found:
    """Reymond, Bargiacchi and Nowé's network, conditioned on the return that is asked for."""
    from morl_baselines.multi_policy.pcn.pcn import PCN

    began, env = time.process_time(), _seeded(make, seed)
    scales = np.full(len(reference) + 1, 0.1)  # bring returns and the horizon to about 1
    agent = PCN(env, scales, gamma=gamma, seed=seed, log=False, device="cpu")
    agent.save = lambda: None  # it would write into the working folder after each iteration
    best = np.max(env.unwrapped.pareto_front(gamma=1.0), axis=0).astype(np.float32)
    with redirect_stdout(io.StringIO()):
        agent.train(steps, make(), reference, max_return=best, **_PCN)
    return time.process_time() - began, np.array(agent.evaluate(make(), best, n=500)[0])


def capql(make: Make, gamma: float, reference: np.ndarray, steps: int, seed: int) -> Found:
    """Lu, Herman and Yu's soft actor-critic, at 11 weights of two objectives."""
    from morl_baselines.common.evaluation import policy_evaluation_mo
    from morl_baselines.multi_policy.capql.capql import CAPQL

    began = time.process_time()
    agent = CAPQL(
        _seeded(make, seed), gamma=gamma, seed=seed, log=False, device=torch.device("cpu")
    )
    agent.close_wandb = lambda: None  # it is called even though nothing was opened
    agent.train(steps, make(), reference)
    seconds, returns = time.process_time() - began, []
    for share in np.linspace(0, 1, 11):
        weights = np.array([share, 1 - share])
        returns.append(policy_evaluation_mo(agent, _Numbered(make()), weights, rep=32)[3])
    return seconds, np.array(returns)


class _Numbered(gymnasium.Wrapper):
    """Episode i starts with seed i, as in ``mogd-rl eval``."""

    episodes = 0

    def reset(self, **_: Any) -> Any:
        self.episodes += 1
        return self.env.reset(seed=self.episodes - 1)


def _seeded(make: Make, seed: int) -> Any:
    from morl_baselines.common.evaluation import seed_everything

    seed_everything(seed)
    env = make()
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return env
