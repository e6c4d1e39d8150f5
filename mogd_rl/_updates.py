"""What is learned from one rollout: the paper's Algorithm 1, or its PPO form.

Each function returns the critic's last losses.
"""

import numpy as np
import torch
from torch import Tensor

from mogd_rl._agent import Agent, Batch
from mogd_rl._rollout import Rollout


def a2c(agent: Agent, rollout: Rollout, rng: np.random.Generator) -> Tensor:
    """MO-A2C: one step of the critic, then one of the actor."""
    # A_j = r_j + gamma V_j(s') - V_j(s), for each objective j.
    batch = agent.prepare(rollout)

    # The critic's weights come from its own losses.
    critic_losses = _update_critic(agent, batch)

    # The actor's weights come from the episodic average of these losses' gradients, which its
    # optimizer keeps, and multiply the current gradients.
    judgement = agent.actor.judge(batch.inputs, batch.numbers, batch.choices)
    losses = agent.reduce(-judgement.log_probs[:, None] * batch.advantages)
    agent.step_actor(losses, agent.costs(rollout), batch, judgement)
    return critic_losses


def ppo(agent: Agent, rollout: Rollout, rng: np.random.Generator) -> Tensor:
    """MO-PPO: several passes in minibatches, with one clipped surrogate for each objective."""
    config, whole, costs = agent.config, agent.prepare(rollout), agent.costs(rollout)
    with torch.no_grad():
        old_log_probs = agent.actor.judge(whole.inputs, whole.numbers, whole.choices).log_probs
    size = len(whole.inputs)
    for _ in range(config.n_epochs):
        order = torch.tensor(rng.permutation(size))
        for rows in order.tensor_split(min(config.n_minibatches, size)):
            batch = Batch(*(field[rows] for field in whole))
            critic_losses = _update_critic(agent, batch)

            judgement = agent.actor.judge(batch.inputs, batch.numbers, batch.choices)
            ratios = (judgement.log_probs - old_log_probs[rows]).clamp(max=10).exp()[:, None]
            clipped = ratios.clamp(1 - config.clip_range, 1 + config.clip_range)
            losses = agent.reduce(-torch.min(ratios * batch.advantages, clipped * batch.advantages))
            agent.step_actor(losses, costs, batch, judgement)
            costs = [None] * len(costs)  # the guard hears of each episode once
    return critic_losses


def _update_critic(agent: Agent, batch: Batch) -> Tensor:
    """The semi-gradient step: the targets are held fixed."""
    losses = agent.reduce(0.5 * (agent.critic(batch.inputs) - batch.targets).square())
    agent.step_critic(losses)
    return losses.detach()
