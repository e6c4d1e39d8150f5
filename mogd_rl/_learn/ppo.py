"""MO-PPO: PPO (Schulman et al.) with one clipped surrogate for each objective."""

import numpy as np
import torch
from torch import Tensor

from mogd_rl._learn.agent import Agent
from mogd_rl._learn.rollout import Batch, Rollout


def ppo(agent: Agent, rollout: Rollout, rng: np.random.Generator) -> Tensor:
    """Several passes over the rollout, in minibatches. Returns the critic's last losses."""
    update, whole, costs = agent.actor.update, agent.prepare(rollout), agent.costs(rollout)
    with torch.no_grad():
        old_log_probs = agent.actor.judge(whole).log_probs
    for _ in range(update.n_epochs):
        order = torch.tensor(rng.permutation(len(whole.inputs)))
        for rows in order.tensor_split(min(update.n_minibatches, len(order))):
            batch = Batch(*(field[rows] for field in whole))
            critic_losses = agent.critic.step(batch)

            now = agent.actor.judge(batch)
            ratios = (now.log_probs - old_log_probs[rows]).clamp(max=10).exp()[:, None]
            clipped = ratios.clamp(1 - update.clip_range, 1 + update.clip_range)
            terms = -torch.min(ratios * batch.advantages, clipped * batch.advantages)
            agent.actor.step(terms, costs, batch, now)
            costs = [None] * len(costs)  # the guard hears of each episode once
    return critic_losses
