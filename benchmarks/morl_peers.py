"""The algorithms of MORL-Baselines, each as the front that it holds after some steps."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

Stages = Iterator[tuple[int, float, np.ndarray]]  # steps, seconds, discounted returns


def pareto_q_learning(
    make: Callable[[], Any], gamma: float, reference: np.ndarray, budgets: Sequence[int], seed: int
) -> Stages:
    """Van Moffaert and Nowé's tabular method. Each budget is a run with its own exploration."""
    from morl_baselines.multi_policy.pareto_q_learning.pql import PQL

    for steps in budgets:
        began, env = time.perf_counter(), make()
        env.reset(seed=seed)
        agent = PQL(env, reference, gamma, epsilon_decay_steps=steps, seed=seed, log=False)
        targets = agent.train(steps, make())
        seconds = time.perf_counter() - began
        yield steps, seconds, np.array([agent.track_policy(x, make()) for x in targets])


def capql(
    make: Callable[[], Any], gamma: float, reference: np.ndarray, budgets: Sequence[int], seed: int
) -> Stages:
    """Lu, Herman and Yu's soft actor-critic, conditioned on the weights of a sum."""
    from morl_baselines.common.evaluation import policy_evaluation_mo, seed_everything
    from morl_baselines.multi_policy.capql.capql import CAPQL

    seed_everything(seed)
    env, seconds = make(), 0.0
    env.reset(seed=seed)
    env.action_space.seed(seed)
    agent = CAPQL(env, gamma=gamma, seed=seed, log=False, device=torch.device("cpu"))
    agent.close_wandb = lambda: None  # it is called even though nothing was opened
    for steps in budgets:
        began = time.perf_counter()
        agent.train(steps - agent.global_step, make(), reference)
        seconds += time.perf_counter() - began
        returns = []
        for share in np.linspace(0, 1, 11):
            judge = make()
            judge.reset(seed=0)
            returns.append(
                policy_evaluation_mo(agent, judge, np.array([share, 1 - share]), rep=8)[3]
            )
        yield steps, seconds, np.array(returns)
