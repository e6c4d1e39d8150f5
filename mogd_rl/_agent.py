"""The learner: an actor and a critic, each with its ``MinNormOptimizer``."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd import MinNormOptimizer
from mogd_rl import _ranks
from mogd_rl._advantages import advantages
from mogd_rl._config import Config
from mogd_rl._envs import Interface
from mogd_rl._errors import RunError
from mogd_rl._moments import Moments, batch_moments, inverse
from mogd_rl._networks import Actor, Judgement, make_critic
from mogd_rl._policy import Policy
from mogd_rl._rollout import Rollout

_MEMORY = 50  # rollouts over which advantages and value targets are standardised
_SPREAD_RATE = 20  # times lr: log_std moves alone, where many weights move a mean together
# Weights from a long average hardly move, so most steps can take one backward pass.
_ACTOR_REFRESH, _CRITIC_REFRESH = 4, 16
# Returns answer a step only when episodes end. At full strength the weights would swing.
_GUARD_STRENGTH, _PREFERENCE_STRENGTH = 0.1, 0.2


class Batch(NamedTuple):
    """A rollout as the losses take it, with one row for each step of each copy."""

    inputs: Tensor
    numbers: Tensor
    choices: Tensor
    advantages: Tensor  # (rows, objectives)
    targets: Tensor  # (rows, objectives), in the critic's units


class Agent:
    """The networks, their optimizers and the normalisers. ``so-`` is the case of one objective."""

    def __init__(self, config: Config, interface: Interface) -> None:
        self.config, n_rewards = config, len(interface.objectives)
        n = n_rewards if config.multi_objective else 1
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            self.policy = Policy(config, interface, config.device)
            critic = make_critic(self.policy.encoder, n, config)
        self.critic = critic.to(self.policy.device)
        self.scale = np.array(config.reward_scale or [1.0] * n_rewards)
        self.reward_moments = Moments(n_rewards)
        self.target_moments, self.advantage_moments = Moments(n, _MEMORY), Moments(n, _MEMORY)
        self.ent_coef = config.ent_coef

        adam = config.optimizer == "adam"
        common: dict[str, Any] = {
            "base": torch.optim.Adam if adam else torch.optim.SGD,
            "normalize": config.normalize_rewards and n > 1,
            "fused": self.policy.device.type in ("cpu", "cuda"),
        }
        span = None
        if config.preference:
            assert config.ideal and config.reference
            span = (-np.array([config.ideal, config.reference]) * self.scale).T.tolist()
        steady = common["normalize"] and config.averaging > 0
        refresh = _ACTOR_REFRESH if steady and not span else 1
        self.actor_optimizer = MinNormOptimizer(
            [{"params": list(self.actor.network.parameters())}, {"params": [self.actor.log_std]}],
            n,
            averaging=config.averaging**refresh if n > 1 else 0.0,  # the same reach in updates
            guard=_PREFERENCE_STRENGTH if span else _GUARD_STRENGTH * (config.guard and n > 1),
            preference=config.preference,
            span=span,
            refresh_every=refresh,
            **common,
        )
        self.critic_optimizer = MinNormOptimizer(
            self.critic.parameters(),
            n,
            averaging=min(config.averaging, 0.9) if common["normalize"] else 0.0,
            guard=False,  # the targets move, so a rising loss means nothing
            refresh_every=_CRITIC_REFRESH if steady else 1,
            **common,
        )

    @property
    def actor(self) -> Actor:
        """The policy's network."""
        return self.policy.actor

    def anneal(self, left: float) -> None:
        """Set the rates for the share of the run that is left."""
        config = self.config
        share = left if config.anneal else 1.0
        spread_rate = _SPREAD_RATE if config.optimizer == "adam" else 1
        self.ent_coef = config.ent_coef * share
        self.actor_optimizer.param_groups[0]["lr"] = config.lr * share
        self.actor_optimizer.param_groups[1]["lr"] = config.lr * share * spread_rate
        self.critic_optimizer.param_groups[0]["lr"] = config.critic_lr * share

    def prepare(self, rollout: Rollout) -> Batch:
        """Update the normalisers, and work out the advantages and the critic's targets."""
        config, policy, moments = self.config, self.policy, self.target_moments
        shape, size = rollout.observations.shape[:2], rollout.terminated.size
        rows = np.concatenate(
            [rollout.observations.reshape(-1, policy.encoder.width), rollout.last]
        )
        if config.normalize_observations and policy.encoder.n_reals:
            policy.moments.update(rows[:size, : policy.encoder.n_reals])
        inputs = torch.from_numpy(policy.inputs(rows)).to(policy.device)
        with torch.inference_mode():
            values = self.critic(inputs).cpu().numpy().astype(np.float64)
        if config.normalize_advantages:
            values = moments.mean + moments.std * values
        values, last_values = np.split(values, [size + shape[1]])

        gains = advantages(
            self._rewards(rollout.rewards),
            values.reshape(*shape, -1),
            last_values,
            rollout.terminated,
            rollout.truncated,
            config.gamma,
            config.gae_lambda,
        ).reshape(size, -1)
        targets = gains + values[:size]
        if config.normalize_advantages:
            moments.update(targets)
            targets = (targets - moments.mean) * moments.inverse_std
            # A batch's own spread would shrink the rare batches that hold a reward.
            gains = gains - batch_moments(gains)[0]
            self.advantage_moments.update(gains)
            gains *= inverse(self.advantage_moments.std, np.abs(moments.mean) + moments.std)
        numbers, choices = (np.concatenate(x) for x in (rollout.numbers, rollout.choices))
        arrays = numbers, choices, gains.astype(np.float32), targets.astype(np.float32)
        return Batch(inputs[:size], *(torch.from_numpy(x).to(policy.device) for x in arrays))

    def costs(self, rollout: Rollout) -> list[float | None]:
        """For the guard: minus the mean return of the episodes that ended, if any did."""
        count, _, *totals = rollout.finished
        if not (count and self.config.multi_objective):
            return [None] * self.actor_optimizer.n_objectives
        return (-self.scale * totals / count).tolist()

    def _rewards(self, rewards: np.ndarray) -> np.ndarray:
        config, moments = self.config, self.reward_moments
        rewards = rewards * self.scale
        if config.multi_objective:
            return rewards
        if config.normalize_rewards:
            moments.update(rewards.reshape(-1, len(self.scale)))
            size = np.where(moments.inverse_std > 0, moments.std, np.abs(moments.mean))
            rewards = rewards * inverse(size, size)
        return rewards @ np.array(config.weights or [1.0] * len(self.scale))[:, None]

    def reduce(self, losses: Tensor) -> Tensor:
        """From one row for each sample to one loss for each objective."""
        return losses.sum(0) if self.config.loss_reduction == "sum" else losses.mean(0)

    def step_critic(self, losses: Tensor) -> None:
        """One min-norm step on the critic's losses."""
        self.critic_optimizer.zero_grad()
        self.critic_optimizer.backward(losses)
        self._step(self.critic_optimizer)

    def step_actor(
        self, losses: Tensor, costs: list[float | None], batch: Batch, judgement: Judgement
    ) -> None:
        """One min-norm step on the actor's losses, plus the entropy bonus.

        Opposed advantages nearly cancel in the step. A bonus of fixed size would outweigh what is
        left and hold the policy near the random one, so it is sized by the combined advantage.
        """
        optimizer, params = self.actor_optimizer, list(self.actor.network.parameters())
        if judgement.overshoot is not None and self.config.bound_coef:
            losses = losses + self.config.bound_coef * self.reduce(judgement.overshoot)
        bonus = None
        if judgement.entropy is not None and self.ent_coef:
            bonus = torch.autograd.grad(self.reduce(judgement.entropy), params, retain_graph=True)
        optimizer.zero_grad()
        optimizer.backward(losses, values=costs)
        if bonus is not None:
            combined = batch.advantages.cpu() @ optimizer.coefficients[:, None]
            weight = self.ent_coef * float(batch_moments(combined.numpy())[1][0]) ** 0.5
            for param, grad in zip(params, _ranks.mean_tensors(list(bonus)), strict=True):
                assert param.grad is not None
                param.grad.sub_(grad, alpha=weight)
        self._step(optimizer)

    def _step(self, optimizer: MinNormOptimizer) -> None:
        """Step on the scale of a weighted mean of the losses, so that clipping means one thing."""
        params = [param for group in optimizer.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        divisor = float(optimizer.coefficients.sum()) or 1.0
        norm = float(torch.stack(torch._foreach_norm(grads)).norm())
        if not math.isfinite(norm):
            raise RunError(
                "Training diverged: a gradient is not finite. Lower lr and critic_lr, or leave "
                "the normalisers on."
            )
        if self.config.max_grad_norm:
            divisor = max(divisor, norm / self.config.max_grad_norm)
        torch._foreach_div_(grads, divisor)
        optimizer.step()

    def _parts(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if hasattr(part, "state_dict")}

    def state_dict(self) -> dict[str, Any]:
        """All that the next update depends on."""
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
