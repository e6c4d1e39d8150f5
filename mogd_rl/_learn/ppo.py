"""MO-PPO: PPO (Schulman et al.) on the advantage that the min-norm weights combine."""

import numpy as np
import torch

from mogd_rl._learn.agent import Agent
from mogd_rl._learn.rollout import Batch, Rollout


def ppo(agent: Agent, rollout: Rollout) -> None:
    """Find the weights once, and make several passes over the rollout in minibatches."""
    settings, whole = agent.settings, agent.weigh(agent.prepare(rollout))
    rng = np.random.default_rng([settings.seed, agent.updates])  # the same on every rank
    size = len(whole.inputs)
    with torch.no_grad():
        columns = *whole, agent.actor.likelihood(whole).log_probs
        for _ in range(settings.n_epochs):
            order = torch.from_numpy(rng.permutation(size)).to(whole.inputs.device)
            parts = min(settings.n_minibatches, size)
            shuffled = (column.index_select(0, order).tensor_split(parts) for column in columns)
            for *fields, old_log_probs in zip(*shuffled, strict=True):
                batch = Batch(*fields)
                agent.critic.step(batch)
                agent.actor.step(batch, old_log_probs)
