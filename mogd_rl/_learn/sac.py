"""MO-SAC: the soft actor-critic (Haarnoja et al.) with a value for each objective."""

from functools import partial

import torch

from mogd_rl._learn.off_policy import OffPolicy
from mogd_rl._learn.rollout import Rollout

_DELAY = 2  # steps of the critic for each of the actor


class SAC(OffPolicy):
    """The soft actor-critic."""

    def update(self, rollout: Rollout) -> None:
        """Keep the rollout, find the weights once, and take many steps on replayed batches."""
        if not self.remember(rollout):
            return
        actor, critic = self.actor, self.critic
        actor.narrow(self.settings.init_std, self.settings.final_std, self.left)

        # The min-norm weights of the objectives' policy gradients.
        self.weigh()

        with torch.no_grad():
            for k, batch in self.batches():
                # Q_j(s, a) moves toward r_j + gamma Q_j(s', a'), for each objective j.
                following = actor.act(batch.following, batch.noise)
                later = critic.later(following, batch.following)
                critic.step(batch.numbers, batch.inputs, batch.rewards + batch.discounts * later)

                # The actor ascends the weighted sum of the Q_j, and its entropy.
                if k % _DELAY == 0:
                    actor.step(batch.inputs, batch.noise, partial(self.slope, batch))
