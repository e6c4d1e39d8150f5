"""The actor's steps, on one advantage for each row."""

import math

import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._learn.rollout import Batch
from mogd_rl._learn.stepper import Stepper
from mogd_rl._policy.actor import Actor, Likelihood


class ActorLearner:
    """An actor with its optimizer.

    Attributes:
        bonus: What the entropy of the choices counts for, beside the advantages.
    """

    def __init__(self, actor: Actor, update: Update) -> None:
        self.actor, self.update, self.bonus = actor, update, 0.0
        spreads = [[actor.log_std]] if actor.n_numbers else []
        self.stepper = Stepper([list(actor.network.parameters()), *spreads], update)

    def anneal(self, share: float) -> None:
        """Set the rates to a share of their first values."""
        rate = self.update.lr * share
        self.stepper.set_rates(rate, rate * self.update.std_rate)

    def narrow(self, widest: float, least: float) -> None:
        """Hold the spread of the actions to this range. If it is empty, ``widest`` wins."""
        self.actor.log_std.data.clamp_(math.log(least) if least else None, math.log(widest))

    @torch.no_grad()
    def likelihood(self, batch: Batch, outputs: Tensor | None = None) -> Likelihood:
        """Of the batch's actions, as the actor is now."""
        outputs = self.actor.network.traced(batch.inputs)[0] if outputs is None else outputs
        return Likelihood(self.actor, outputs, batch.numbers, batch.choices, batch.masks)

    def losses(self, batch: Batch) -> Tensor:
        """For autograd: a loss for each objective, whose gradient is minus its policy gradient."""
        actor, outputs = self.actor, self.actor.network(batch.inputs)
        now = self.likelihood(batch, outputs.detach())
        scores = now.gradients(torch.ones_like(now.log_probs))[0]
        log_probs = torch.linalg.vecdot(outputs, scores)  # right to the first order
        if actor.n_numbers:
            log_probs = log_probs + (now.squares - 1) @ actor.log_std
        return -self.update.share(len(outputs)) * (log_probs @ batch.advantages)

    def step(self, batch: Batch, old_log_probs: Tensor | None = None) -> None:
        """Ascend the policy gradient, or with ``old_log_probs`` PPO's clipped surrogate."""
        actor, update, gradients = self.actor, self.update, self.stepper.gradients
        outputs, backward = actor.network.traced(batch.inputs)
        now = Likelihood(actor, outputs, batch.numbers, batch.choices, batch.masks)
        share = update.share(len(outputs))
        factors = batch.advantages * -share
        if old_log_probs is not None:
            ratios = (now.log_probs - old_log_probs).clamp_(max=10).exp_()
            clipped = (ratios - 1).mul_(batch.advantages.sign()) > update.clip_range
            factors.mul_(ratios).masked_fill_(clipped, 0)
        at_outputs, at_log_std = now.gradients(
            factors, entropy=-share * self.bonus, overshoot=share * update.bound_coef
        )
        backward(at_outputs, gradients)
        if at_log_std is not None:
            gradients[actor.log_std].copy_(at_log_std)
        self.stepper.step()
