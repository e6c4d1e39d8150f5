"""MO-PPO: PPO (Schulman et al.) on the advantage that the min-norm weights combine."""

import numpy as np
import torch

from mogd_rl._learn.on_policy import OnPolicy
from mogd_rl._learn.rollout import Batch, Rollout


class PPO(OnPolicy):
    """Proximal policy optimisation."""

    def update(self, rollout: Rollout) -> None:
        """Find the weights once, and make several passes over the rollout in minibatches."""
        settings, whole = self.settings, self.weigh(self.prepare(rollout))
        rng = np.random.default_rng([settings.seed, self.updates])  # the same on every rank
        size = len(whole.inputs)
        with torch.no_grad():
            columns = *whole, self.actor.likelihood(whole).log_probs
            for _ in range(settings.n_epochs):
                order = torch.from_numpy(rng.permutation(size)).to(whole.inputs.device)
                parts = min(settings.n_minibatches, size)
                shuffled = (column.index_select(0, order).tensor_split(parts) for column in columns)
                for *fields, old_log_probs in zip(*shuffled, strict=True):
                    batch = Batch(*fields)
                    self.critic.step(batch)
                    self.actor.step(batch, old_log_probs)
        self.narrow()
