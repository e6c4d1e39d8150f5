"""From replayed steps to batches without units, and each objective's weight in their rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._learn.agent import Agent
from mogd_rl._learn.preferences import log_weights
from mogd_rl._learn.replay import Replay, Windows
from mogd_rl._learn.rollout import Rollout
from mogd_rl._learn.soft_actor import SoftActor
from mogd_rl._learn.soft_critic import Slope, SoftCritic
from mogd_rl._policy.moments import Moments, inverse
from mogd_rl._policy.squashed import SquashedActor

_WINDOW = 3  # steps whose rewards a target holds. They carry news back faster than one does
_WARM_UP, _WARM_SHARE = 2000, 0.1  # steps before the first update, and at most that share of all
_VALUE_UNIT = 10.0  # in typical rewards, so that values at the usual discounts are near 1 to 10
_MEASURED = 256  # rows whose gradients set the weights
_AT_ONCE = 2**20  # numbers of the batches that are made together


class Replayed(NamedTuple):
    """A batch. Rewards are in the critic's units."""

    inputs: Tensor
    numbers: Tensor  # the action that was taken
    following: Tensor  # the inputs after the window
    rewards: Tensor  # (rows, objectives), as are weights and beyond
    discounts: Tensor  # (rows, 1)
    weights: Tensor  # of the critic's values
    beyond: Tensor  # what a conditioned episode returns beside its value
    noise: Tensor  # for drawing actions


class OffPolicy(Agent):
    """An agent that replays its steps, each under a preference or says that are drawn anew."""

    actor: SoftActor
    critic: SoftCritic
    replay: Replay

    def build(self, n_values: int) -> None:
        """Make `actor`, `critic` and `replay`."""
        assert isinstance(self.policy.actor, SquashedActor)
        self.critic = SoftCritic(self.policy, n_values, self.settings)
        self.actor = SoftActor(self.policy.actor, Update.of(self.settings))
        self.replay = Replay(self.settings, self.policy.interface)
        self.sizes = Moments(n_values)  # of the rewards as the learner sees them
        self._span: tuple[np.ndarray, np.ndarray] | None = None

    def remember(self, rollout: Rollout) -> bool:
        """Take in a rollout. Returns whether there is enough to learn from."""
        settings, acted = self.settings, rollout.lengths > 0
        self.replay.add(rollout)
        self.observe(rollout)
        if acted.any():
            self.sizes.update(self.normalisers.rewards(rollout.rewards, acted)[acted])
        known, returns = self.follow(rollout)
        self._rng = np.random.default_rng([settings.seed, self.replay.ticks, 3])  # as on all ranks
        if self.outlook and len(returns):
            shares, states = rollout.shares[:-1][known], self._sample(len(returns))[0].observations
            inputs = self._tensor(self.policy.inputs(states, shares))
            values = self._judged(inputs, self._noise(len(inputs)))[0].cpu().numpy()
            self.outlook.hear(shares, returns, returns - self.unit * values)
        steps = self.replay.ticks * settings.n_envs
        return steps >= min(_WARM_UP, _WARM_SHARE * settings.total_steps)

    @property
    def unit(self) -> np.ndarray:
        """What a value of 1 stands for."""
        return _VALUE_UNIT * np.hypot(self.sizes.mean, self.sizes.std)

    def weigh(self) -> None:
        """Measure how each value answers the actions, and find the weights."""
        self.updates += 1
        if (n := len(self.unit)) == 1:
            return
        windows, shares = self._sample(_MEASURED)
        inputs = self._tensor(self.policy.inputs(windows.observations, shares))
        noise = self._noise(_MEASURED)
        with torch.no_grad():
            each = torch.eye(n, device=inputs.device)[:, None].expand(n, len(inputs), n)
            found = list(map(self._judged(inputs, noise)[1], each))
        slopes = torch.stack(found, dim=2).cpu().numpy() * self.unit
        # A slope stands in for an advantage. Its mean over the actions' numbers is no baseline.
        self.normalisers.advantage_moments.update(np.vstack([*slopes, *-slopes]))
        if self.outlook and self.outlook.informed:
            self._span = self.widths()
        if self.steering:
            slopes = (slopes * self.normalisers.units()) @ self._blends(shares)
            reaches = self.normalisers.reaches(self.settings.gamma * self.settings.gae_lambda)
            self.steering.weigh(
                lambda: self.actor.losses(inputs, noise, self._tensor(slopes)),
                self.updates,
                reaches[self.kept],
            )

    def batches(self) -> Iterator[tuple[int, Replayed]]:
        """Those that the latest rollout has earned, each with its number in the run."""
        settings, size = self.settings, self.settings.batch_size
        rate, ticks = settings.replay_ratio * settings.n_envs, self.replay.ticks
        due = range(math.floor(rate * (ticks - settings.n_steps)), math.floor(rate * ticks))
        most = max(_AT_ONCE // (size * (self.policy.encoder.width + self.critic.n_actions)), 1)
        for start in range(0, len(due), most):
            numbers = due[start : start + most]
            columns = (column.split(size) for column in self._replayed(len(numbers) * size))
            yield from zip(numbers, map(Replayed, *columns), strict=True)

    def slope(self, batch: Replayed, numbers: Tensor) -> Tensor:
        """At these actions, the gradient of what the actor ascends."""
        values, slope = self.critic.values(numbers, batch.inputs)
        if not self._span:
            return slope(batch.weights)
        # As in `worth`, the objective that lags the preference the most counts the most.
        worst, per = self._span
        shares = batch.inputs[:, -self.policy.n_shares :].cpu().numpy()
        gains = per * (self.unit * (values + batch.beyond).cpu().numpy() - worst)
        weights = np.exp(log_weights(shares, gains, bool(self.settings.reference)))
        return slope(self._tensor(self._evened(weights * per * self._spreads)))

    @torch.no_grad()
    def _judged(self, inputs: Tensor, noise: Tensor) -> tuple[Tensor, Slope]:
        return self.critic.values(self.actor.act(inputs, noise), inputs)

    def _replayed(self, count: int) -> Replayed:
        (windows, shares), policy = self._sample(count), self.policy
        per_unit = inverse(self.unit, self.unit)
        inputs = policy.inputs(windows.observations, shares)
        rewards = self.normalisers.seen(windows.rewards) * per_unit
        discounts = (windows.discounts * ~windows.terminated)[:, None]
        if self.goal and (over := windows.terminated).any():
            with torch.no_grad():
                before = self._tensor(windows.numbers[over]), self._tensor(inputs[over])
                values = self.critic.values(*before)[0].cpu().numpy()
            last, usual = self.normalisers.seen(windows.last_rewards[over]), self.sizes.mean
            rewards[over] += windows.discounts[over, None] * self.goal.beyond(last, values, usual)
        following = policy.inputs(windows.following, shares)
        beyond = self.outlook.beyond(shares) if self.outlook and self._span else 0 * rewards
        arrays: tuple[np.ndarray, ...] = inputs, windows.numbers, following, rewards, discounts
        arrays += self._weights(shares), beyond * per_unit
        return Replayed(*map(self._tensor, arrays), self._noise(count))  # type: ignore[call-arg]

    @property
    def _spreads(self) -> np.ndarray:
        """The typical slope of each value, in its reward's units."""
        return self.normalisers.advantage_moments.std

    def _weights(self, shares: np.ndarray) -> np.ndarray:
        """Of the critic's values, for rows of these shares."""
        if len(unit := self.unit) == 1:
            return np.ones((len(shares), 1))
        if self.outlook:  # until a span is known. From then on `slope` finds its own
            return self._evened(shares * inverse(unit, unit) * self._spreads)
        kept = self.steering.weights.cpu().numpy() if self.steering else np.ones(1)
        return self._evened(self._blends(shares) @ kept)

    def _evened(self, says: np.ndarray) -> np.ndarray:
        """Weights that give these says. All rows pull as hard, so one temperature suits them."""
        lengths = np.linalg.norm(says, axis=1, keepdims=True)
        pulls = self._spreads * inverse(self.unit, self.unit)
        return says * inverse(lengths, lengths) * (inverse(pulls, pulls) * pulls.mean())

    def _blends(self, shares: np.ndarray) -> np.ndarray:
        """For each row, the matrix from the objectives to those that the steering keeps apart."""
        each = np.tile(np.eye(len(self.unit)), (len(shares), 1, 1))
        if not self.goal:
            return each
        return np.stack([self.goal.blended(one, shares) for one in each.swapaxes(0, 1)], axis=1)

    def _sample(self, count: int) -> tuple[Windows, np.ndarray]:
        windows = self.replay.sample(self._rng, count, _WINDOW, self.settings.gamma)
        return windows, self.draw(self._rng, (count,))

    def _noise(self, count: int) -> Tensor:
        return self._tensor(self._rng.standard_normal((count, self.critic.n_actions), np.float32))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.astype(np.float32, copy=False)).to(self.policy.device)

    def _parts(self) -> dict[str, Any]:
        return super()._parts() | {"sizes": self.sizes, "temperature": self.actor}
