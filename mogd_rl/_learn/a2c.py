"""MO-A2C: Algorithm 1 of the paper."""

import torch

from mogd_rl._learn.on_policy import OnPolicy
from mogd_rl._learn.rollout import Rollout


class A2C(OnPolicy):
    """The advantage actor-critic."""

    def update(self, rollout: Rollout) -> None:
        """One step of the critic, then one of the actor."""
        # A_j = r_j + gamma V_j(s') - V_j(s), for each objective j.
        batch = self.prepare(rollout)

        # The critic's weights come from its own losses, and the actor's from the episodic average
        # of the policy gradients. Both multiply the current gradients.
        batch = self.weigh(batch)

        with torch.no_grad():
            self.critic.step(batch)
            self.actor.step(batch)
        self.narrow()
