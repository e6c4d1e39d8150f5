"""What A2C and PPO share: from a rollout to one advantage for each of its rows."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from mogd_rl._config.learning import Update
from mogd_rl._learn.actor import ActorLearner
from mogd_rl._learn.advantages import advantages, td_errors
from mogd_rl._learn.agent import Agent
from mogd_rl._learn.critic import Critic
from mogd_rl._learn.preferences import worth
from mogd_rl._learn.rollout import Batch, Rollout

# A conditioned policy must keep every part of the front in reach, so its entropy is held to a
# share of the most there can be, which falls from 1 to this.
_LAST_ENTROPY = 0.4
_BONUS_RANGE = 1e-3, 3.0
# Of the first spread. All preferences share one, and those that are content with standing still
# would shrink it while the others have yet to find their gait.
_LEAST_SPREAD = 0.25


class OnPolicy(Agent):
    """An agent that learns from each rollout once, with a critic of states."""

    actor: ActorLearner
    critic: Critic

    def build(self, n_values: int) -> None:
        """Make `actor` and `critic`."""
        self.critic = Critic(self.policy, n_values, self.settings)
        self.actor = ActorLearner(self.policy.actor, Update.of(self.settings))

    def anneal(self, left: float) -> None:
        """The entropy bonus falls with the rates, unless it holds a conditioned policy's."""
        super().anneal(left)
        if not self.outlook:
            self.ent_coef = self.settings.ent_coef * (left if self.settings.anneal else 1.0)

    def prepare(self, rollout: Rollout) -> Batch:
        """Update the normalisers, and work out the advantages and the critic's targets."""
        settings, policy, acted = self.settings, self.policy, rollout.lengths > 0
        acted |= not acted.any()  # a batch needs a row
        inputs = self._inputs(rollout)
        values = self.critic.outputs(inputs)
        if settings.normalize_advantages:
            values = self.normalisers.values(values)
        values, last_values = np.split(values, [acted.size + acted.shape[1]])
        values = values.reshape(*rollout.observations.shape[:2], -1)
        rewards = self.normalisers.rewards(rollout.rewards, acted)
        ends = rollout.terminated, rollout.truncated
        errors = td_errors(rewards, values, last_values, *ends, settings.gamma)
        if self.goal:
            over, usual = rollout.terminated, self.normalisers.reward_moments.mean
            errors[over] += settings.gamma * self.goal.beyond(
                rewards[over], values[:-1][over], usual
            )
        raw = advantages(errors, rollout.ended, settings.gamma * settings.gae_lambda)[acted]
        gains, targets = raw, raw + values[:-1][acted]
        if settings.normalize_advantages:
            gains, targets = self.normalisers.standardised(gains, targets)

        outcomes = self.follow(rollout)
        if self.goal:
            gains = self.goal.blended(gains, rollout.shares[:-1][acted])
        if self.outlook:
            expected = self.outlook.follow(rollout, values, errors, outcomes)
            shares = rollout.shares[:-1][acted].astype(np.float64)
            if expected is None:
                gains = np.vecdot(shares, gains)[:, None]
            else:
                gains = self._worth(shares, expected[acted], raw)[:, None]

        inputs = inputs[: acted.size] if acted.all() else inputs[np.flatnonzero(acted)]
        actions = (x[acted] for x in (rollout.numbers, rollout.choices, rollout.masks))
        arrays = *actions, gains.astype(np.float32), targets.astype(np.float32)
        return Batch(inputs, *(torch.from_numpy(x).to(policy.device) for x in arrays))

    def weigh(self, batch: Batch) -> Batch:
        """Find this update's weights, and return the batch with one advantage for each row."""
        self.critic.weigh(batch)
        combined = batch.advantages[:, 0]
        if self.steering:
            reaches = self.normalisers.reaches(self.settings.gamma * self.settings.gae_lambda)
            losses = partial(self.actor.losses, batch)
            weights = self.steering.weigh(losses, self.updates, reaches[self.kept])
            combined = batch.advantages @ weights.to(batch.advantages)
        if self.policy.actor.sizes and self.ent_coef:
            if self.outlook:
                wanted = _LAST_ENTROPY + (1 - _LAST_ENTROPY) * self.left
                lack = wanted - self.actor.likelihood(batch).entropy_share()
                self.ent_coef = float(np.clip(self.ent_coef * math.exp(lack), *_BONUS_RANGE))
            # Opposed advantages nearly cancel. A bonus of fixed size would outweigh what is left.
            self.actor.bonus = self.ent_coef * float(combined.std(correction=0))
        self.updates += 1
        return batch._replace(advantages=combined)

    def _inputs(self, rollout: Rollout) -> torch.Tensor:
        """Of every observation, and then of each truncated episode's last."""
        policy, shares = self.policy, rollout.shares
        self.observe(rollout)
        rows = np.vstack([*rollout.observations, rollout.last])
        shares = np.vstack([*shares, shares[:-1][rollout.truncated]])
        return torch.from_numpy(policy.inputs(rows, shares)).to(policy.device)

    def _worth(self, shares: np.ndarray, expected: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """What each row's advantages are worth to its preference, in the latest span."""
        spreads, (worst, unit) = self.normalisers.advantage_moments.std, self.widths()
        in_gains = (expected - worst) * unit, raw * unit, spreads * unit
        rises = worth(shares, *in_gains, bounded=bool(self.settings.reference))
        return rises - rises.mean()

    def narrow(self) -> None:
        """Hold the actions' spread below its line to ``final_std``."""
        if last := self.settings.final_std:
            first = self.settings.init_std
            least = _LEAST_SPREAD * first if self.settings.conditioned else 0.0
            self.actor.narrow(last + self.left * max(first - last, 0), least)

    def _machinery(self) -> dict[str, Any]:
        balance = self.critic.balance
        return super()._machinery() | ({"critic_balance": balance} if balance else {})
