"""MO-A2C: Algorithm 1 of the paper."""

from torch import Tensor

from mogd_rl._learn.agent import Agent
from mogd_rl._learn.rollout import Rollout


def a2c(agent: Agent, rollout: Rollout) -> Tensor:
    """One step of the critic, then one of the actor. Returns the critic's losses."""
    # A_j = r_j + gamma V_j(s') - V_j(s), for each objective j.
    batch = agent.prepare(rollout)

    # The critic's weights come from its own losses.
    critic_losses = agent.critic.step(batch)

    # The actor's weights come from the episodic average of these losses' gradients, which its
    # optimizer keeps, and multiply the current gradients.
    now = agent.actor.judge(batch)
    agent.actor.step(-now.log_probs[:, None] * batch.advantages, agent.costs(rollout), batch, now)
    return critic_losses
