"""The actor's losses, and its step."""

import numpy as np
import torch
from torch import Tensor

from mogd_rl import _ranks
from mogd_rl._config.learning import Objectives, Update
from mogd_rl._learn.learner import Learner
from mogd_rl._learn.rollout import Batch
from mogd_rl._policy.moments import batch_moments
from mogd_rl._policy.networks import Actor, Judgement

_REFRESH = 4  # weights from a long average hardly move, so most steps can take one backward pass
_SPREAD_RATE = 20  # times lr: log_std moves alone, where many weights move a mean together
# Returns answer a step only when episodes end. At full strength the weights would swing.
_GUARD_STRENGTH, _PREFERENCE_STRENGTH = 0.1, 0.2


class ActorLearner(Learner):
    """Steps the policy on one loss for each objective."""

    def __init__(self, network: Actor, n: int, aims: Objectives, update: Update) -> None:
        self.network, self.ent_coef, span = network, update.ent_coef, None
        if aims.preference:
            span = (-np.array([aims.ideal, aims.reference]) * (aims.reward_scale or 1)).T.tolist()
        normalize = aims.normalize_rewards and n > 1
        refresh = _REFRESH if normalize and aims.averaging and not span else 1
        super().__init__(
            [{"params": list(network.network.parameters())}, {"params": [network.log_std]}],
            n,
            update,
            network.log_std.device.type,
            normalize=normalize,
            averaging=aims.averaging**refresh if n > 1 else 0.0,  # the same reach in updates
            guard=_PREFERENCE_STRENGTH if span else _GUARD_STRENGTH * (aims.guard and n > 1),
            preference=aims.preference,
            span=span,
            refresh_every=refresh,
        )

    def anneal(self, share: float) -> None:
        """Set the rates to a share of their first values."""
        weights, spread = self.optimizer.param_groups
        self.ent_coef, weights["lr"] = self.update.ent_coef * share, self.update.lr * share
        spread["lr"] = weights["lr"] * (_SPREAD_RATE if self.update.optimizer == "adam" else 1)

    def judge(self, batch: Batch) -> Judgement:
        """How likely the batch's actions are now."""
        return self.network.judge(batch.inputs, batch.numbers, batch.choices, batch.masks)

    def step(self, terms: Tensor, costs: list[float | None], batch: Batch, now: Judgement) -> None:
        """One min-norm step on terms of shape (rows, objectives), plus the entropy bonus.

        Opposed advantages nearly cancel in the step. A bonus of fixed size would outweigh what is
        left and hold the policy near the random one, so it is sized by the combined advantage.
        """
        optimizer, params = self.optimizer, list(self.network.network.parameters())
        losses = self.reduce(terms)
        if now.overshoot is not None and self.update.bound_coef:
            losses = losses + self.update.bound_coef * self.reduce(now.overshoot)
        bonus = None
        if now.entropy is not None and self.ent_coef:
            bonus = torch.autograd.grad(self.reduce(now.entropy), params, retain_graph=True)
        optimizer.zero_grad()
        optimizer.backward(losses, values=costs)
        if bonus is not None:
            combined = batch.advantages.cpu() @ optimizer.coefficients[:, None]
            weight = self.ent_coef * float(batch_moments(combined.numpy())[1][0]) ** 0.5
            for param, grad in zip(params, _ranks.mean_tensors(list(bonus)), strict=True):
                assert param.grad is not None
                param.grad.sub_(grad, alpha=weight)
        self.clip_and_step()
