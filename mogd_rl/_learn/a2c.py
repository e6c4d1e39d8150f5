"""MO-A2C: Algorithm 1 of the paper."""

import torch

from mogd_rl._learn.agent import Agent
from mogd_rl._learn.rollout import Rollout


def a2c(agent: Agent, rollout: Rollout) -> None:
    """One step of the critic, then one of the actor."""
    # A_j = r_j + gamma V_j(s') - V_j(s), for each objective j.
    batch = agent.prepare(rollout)

    # The critic's weights come from its own losses, and the actor's from the episodic average of
    # the policy gradients. Both multiply the current gradients.
    batch = agent.weigh(batch)

    with torch.no_grad():
        agent.critic.step(batch)
        agent.actor.step(batch)
