"""The soft actor-critic (Haarnoja et al., 2018), with an action value for each reward.

It differs from theirs in three ways. The critic's targets hold no entropy. The actor steps on every
second batch, as in TD3 (Fujimoto et al., 2018). And each replayed step gets a new context from the
scalarizer, so that every step trains all preferences or shaping weights.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Learning
from mogd_rl._envs.interface import Interface
from mogd_rl._learn.algorithms.base import Algorithm
from mogd_rl._learn.algorithms.critics import QCritic, lowest
from mogd_rl._learn.algorithms.exploration import Temperature
from mogd_rl._learn.algorithms.optimizer import FlatOptimizer
from mogd_rl._learn.data.replay import ReplayBuffer, Transitions
from mogd_rl._learn.data.rollout import Rollout
from mogd_rl._policy.manual_backward import MLPPass, squashed_sample_backward
from mogd_rl._policy.moments import Moments, inverse
from mogd_rl._policy.squashed import SquashedActor, SquashedSample

_POLICY_DELAY = 2  # steps of the critic for each step of the actor
_LEARNING_STARTS = 2000  # steps before the first update
_MAX_WARM_UP_FRACTION = 0.1  # of a short run
_VALUE_UNIT = 10.0  # in typical rewards, so that values at the usual discounts are near 1 to 10
_MEASURED_STATES = 256  # on which the scalarizer sees each reward's policy gradient
_MAX_NUMBERS_AT_ONCE = 2**20  # in the batches that are sampled together, which is quicker


class Batch(NamedTuple):
    """Replayed transitions, as the losses take them."""

    inputs: Tensor
    actions: Tensor
    rewards: Tensor  # (rows, rewards), in the critic's units
    discounts: Tensor  # (rows, 1), and 0 after a termination
    next_inputs: Tensor
    noise: Tensor  # standard normal, for sampling actions
    value_weights: Tensor  # (rows, rewards), or NaN if they depend on the values themselves


class SAC(Algorithm):
    """Many steps on replayed batches, after each rollout."""

    critic: QCritic
    replay: ReplayBuffer

    def __init__(self, settings: Learning, interface: Interface, time_limit: int | None) -> None:
        super().__init__(settings, interface, time_limit)
        assert isinstance(self.policy.actor, SquashedActor)
        self.actor = self.policy.actor
        self.critic = QCritic(self.policy, self.normalisers.n_values, settings)
        self.actor_optimizer = FlatOptimizer([self.actor.network.parameters()], settings)
        self.temperature = Temperature(settings)
        self.replay = ReplayBuffer(settings, interface)
        self._critic_reward_moments = Moments(self.normalisers.n_values)
        # The factors that give every value's gradient at the action the same typical size.
        self._gradient_equalisers = np.ones(self.normalisers.n_values)

    def update(self, rollout: Rollout) -> None:
        """Store the rollout, let the scalarizer find its weights, and train on replayed batches."""
        settings = self.settings
        self._store(rollout)
        warm_up = min(_LEARNING_STARTS, _MAX_WARM_UP_FRACTION * settings.total_steps)
        if self.replay.time * settings.n_envs < warm_up:
            return
        self.updates += 1
        if self.normalisers.n_values > 1:
            self._update_scalarizer()
        for step, batch in self._batches():
            self._critic_step(batch)
            if step % _POLICY_DELAY == 0:
                self._actor_step(batch)

    def _critic_step(self, batch: Batch) -> None:
        """Regress each ``Q_j(s, a)`` on ``r_j + gamma Q_j'(s', a')``, with ``a' ~ pi(s')``."""
        critic = self.critic
        with torch.no_grad():
            next_actions = self.actor.rsample(batch.next_inputs, batch.noise).actions
            next_values = critic.target_values(batch.next_inputs, next_actions)
            targets = batch.rewards + batch.discounts * next_values
        critic.step(critic.join(batch.inputs, batch.actions), targets, self.manual_backward)
        critic.update_target()

    def _actor_step(self, batch: Batch) -> None:
        if self.manual_backward:
            entropy = self._actor_loss_backward(batch)
        else:
            loss, entropy = self.actor_loss(batch)
            self.actor_optimizer.backward(loss)
        self.actor_optimizer.step()
        self.temperature.update(entropy, self.remaining)

    def actor_loss(self, batch: Batch) -> tuple[Tensor, float]:
        """Return ``alpha log pi(a | s) - sum_j w_j Q_j(s, a)``, and the mean entropy.

        MLPs use its gradient by hand, below. After an edit, set ``manual_backward`` to False.
        """
        sample = self.actor.rsample(batch.inputs, batch.noise)
        entropy = sample.entropy()
        log_probs = -entropy.sum(1)
        values = self.critic.values(batch.inputs, sample.actions)
        weights = self._value_weights(batch, values.detach())
        losses = self.temperature.alpha * log_probs - (weights * values).sum(1)
        return self.settings.row_weight(len(losses)) * losses.sum(), float(entropy.detach().mean())

    @torch.no_grad()
    def _actor_loss_backward(self, batch: Batch) -> float:
        """Set the gradients of `actor_loss` by hand, and return the entropy."""
        actor_pass = MLPPass(self.actor.network, batch.inputs)
        sample = SquashedSample(self.actor, actor_pass.outputs, batch.noise)
        rows = self.critic.join(batch.inputs, sample.actions)
        passes = [MLPPass(member, rows) for member in self.critic.members]
        values = lowest([one.outputs for one in passes])
        unclaimed = self._value_weights(batch, values)
        grad_actions = torch.zeros_like(sample.actions)
        for one in passes:  # each value's gradient is that of the network whose estimate it is
            weights = unclaimed * (one.outputs == values)
            grad_actions -= one.action_gradient(weights)
            unclaimed = unclaimed - weights
        grad_outputs = squashed_sample_backward(sample, grad_actions, -self.temperature.alpha)
        row_weight = self.settings.row_weight(len(grad_outputs))
        actor_pass.backward(grad_outputs.mul_(row_weight), self.actor_optimizer.gradients)
        return float(sample.entropy().mean())

    # The scalarizer. Each value's gradient at the action plays the part of an advantage.

    def _update_scalarizer(self) -> None:
        """Show the scalarizer each reward's ``dQ_j / da``, with a row for each entry of ``a``."""
        transitions, contexts = self._sample(_MEASURED_STATES)
        inputs = self._tensor(self.policy.inputs(transitions.observations, contexts))
        actions = self.actor.rsample(inputs, self._noise(_MEASURED_STATES)).actions
        totals = self.critic.values(inputs, actions).sum(0)
        grads = [torch.autograd.grad(total, actions, retain_graph=True)[0] for total in totals]
        gradients = torch.stack(grads, dim=2).flatten(0, 1).cpu().numpy() * self.value_units

        # An advantage has a mean of 0, so the moments get each gradient with both signs.
        self.normalisers.advantage_moments.update(np.vstack([gradients, -gradients]))
        sizes = self.normalisers.advantage_moments.std * inverse(self.value_units, self.value_units)
        self._gradient_equalisers = inverse(sizes, sizes) * sizes.mean()

        def policy_losses(columns: np.ndarray) -> Tensor:  # by the chain rule
            row_weight = self.settings.row_weight(len(actions))
            return -row_weight * (actions.flatten() @ self._tensor(columns))

        standardised = gradients * self.normalisers.advantage_factors()
        self.scalarizer.update(standardised, contexts.repeat(actions.shape[1], 0), policy_losses)

    def _value_weights(self, batch: Batch, values: Tensor) -> Tensor:
        """Return the weights ``w_j`` of the critic's values, for each row."""
        if not self.scalarizer.reads_return_estimates:
            return batch.value_weights
        contexts = batch.inputs.cpu().numpy()[:, self.policy.encoder.width :]
        return self._ask_scalarizer(contexts, self.value_units * values.cpu().numpy())

    def _ask_scalarizer(self, contexts: np.ndarray, return_estimates: np.ndarray) -> Tensor:
        """Return its weights, which are for standardised gradients, as weights of the values.

        They get a norm of 1 in every row, so that one temperature suits all contexts.
        """
        weights = self.scalarizer.weights(contexts, return_estimates)
        norms = np.sqrt(np.vecdot(weights, weights))[:, None]
        return self._tensor(weights * inverse(norms, norms) * self._gradient_equalisers)

    @torch.no_grad()
    def _estimate_returns(self, contexts: np.ndarray) -> np.ndarray:
        """Return the value of a random replayed state under each context."""
        transitions, _ = self._sample(len(contexts))
        inputs = self._tensor(self.policy.inputs(transitions.observations, contexts))
        actions = self.actor.rsample(inputs, self._noise(len(inputs))).actions
        return self.value_units * self.critic.values(inputs, actions).cpu().numpy()

    # The replay buffer.

    @property
    def value_units(self) -> np.ndarray:
        """What an output of 1 from the critic stands for, in each reward's units."""
        moments = self._critic_reward_moments
        return _VALUE_UNIT * np.hypot(moments.mean, moments.std)

    def _store(self, rollout: Rollout) -> None:
        """Add a rollout to the buffer, and show it to the normalisers and the scalarizer."""
        self.replay.add(rollout)
        self._rng = np.random.default_rng([self.settings.seed, self.replay.time, 3])  # on all ranks
        self.policy.update_normaliser(np.vstack([*rollout.observations[:-1]]))
        if len(rewards := rollout.rewards[rollout.acted]):
            self.normalisers.update_rewards(rewards)
            self._critic_reward_moments.update(self.scalarizer.critic_rewards(rewards))
        episodes = self.episode_tracker.update(rollout)
        estimate_returns = partial(self._estimate_returns, episodes.contexts)
        self.scalarizer.observe_episodes(episodes, 1 - self.remaining, estimate_returns)

    def _batches(self) -> Iterator[tuple[int, Batch]]:
        """Yield ``replay_ratio`` batches for each step of the rollout, with their step numbers."""
        settings = self.settings
        rate = settings.replay_ratio * settings.n_envs
        time = self.replay.time
        steps = range(math.floor(rate * (time - settings.n_steps)), math.floor(rate * time))
        row_size = self.critic.network.context_start + self.policy.context_size
        row_size += len(self.policy.objectives)
        n_at_once = max(_MAX_NUMBERS_AT_ONCE // (settings.batch_size * row_size), 1)
        for start in range(0, len(steps), n_at_once):
            chunk = steps[start : start + n_at_once]
            large_batch = self._batch(len(chunk) * settings.batch_size)
            columns = (column.split(settings.batch_size) for column in large_batch)
            yield from zip(chunk, map(Batch, *columns), strict=True)

    @torch.no_grad()
    def _batch(self, size: int) -> Batch:
        transitions, contexts = self._sample(size)
        inputs = self._tensor(self.policy.inputs(transitions.observations, contexts))
        actions = self._tensor(transitions.actions)
        rewards = self.scalarizer.critic_rewards(transitions.rewards)
        if len(ends := np.flatnonzero(transitions.terminated)):
            last_rewards = self.scalarizer.critic_rewards(transitions.last_rewards[ends])
            values = self.critic.values(inputs[ends], actions[ends]).cpu().numpy()
            terminal_values = self.scalarizer.terminal_values(
                last_rewards, self.value_units * values
            )
            rewards[ends] += transitions.discounts[ends, None] * terminal_values
        rewards *= inverse(self.value_units, self.value_units)
        unknown = np.full_like(rewards, np.nan)
        if self.scalarizer.reads_return_estimates:
            value_weights = self._tensor(unknown)
        else:
            value_weights = self._ask_scalarizer(contexts, unknown)
        return Batch(
            inputs=inputs,
            actions=actions,
            rewards=self._tensor(rewards),
            discounts=self._tensor(transitions.discounts * ~transitions.terminated)[:, None],
            next_inputs=self._tensor(self.policy.inputs(transitions.next_observations, contexts)),
            noise=self._noise(size),
            value_weights=value_weights,
        )

    def _sample(self, size: int) -> tuple[Transitions, np.ndarray]:
        """Return transitions from the buffer, and a new context for each."""
        settings = self.settings
        transitions = self.replay.sample(self._rng, size, settings.td_steps, settings.gamma)
        return transitions, self.scalarizer.sample_contexts(self._rng, (size,))

    def _noise(self, size: int) -> Tensor:
        return self._tensor(self._rng.standard_normal((size, self.actor.n_continuous), np.float32))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.float32, copy=False)).to(self.policy.device)

    def _value_parts(self) -> dict[str, Any]:
        return super()._value_parts() | {
            "critic_reward_moments": self._critic_reward_moments,
            "temperature": self.temperature,
        }
