"""From replayed steps to batches without units, and each objective's weight in their rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._k import K
from mogd_rl._learn.agent import Agent
from mogd_rl._learn.replay import Replay, Windows
from mogd_rl._learn.rollout import Rollout
from mogd_rl._learn.soft_actor import SoftActor
from mogd_rl._learn.twins import Twins
from mogd_rl._policy.moments import Moments, inverse
from mogd_rl._policy.squashed import SquashedActor

_WINDOW = K("n", 3)  # steps whose rewards a target holds
_WARM_UP, _WARM_SHARE = (
    K("warm", 2000),
    0.1,
)  # steps before the first update, and their most share of the run
_VALUE_UNIT = K("unit", 10.0)  # in typical rewards
_MEASURED = 256  # rows whose gradients set the weights
_AT_ONCE = 2**20  # numbers of the batches that are made together


class Replayed(NamedTuple):
    """A batch. Rewards are in the critic's units."""

    rows: Tensor  # the action that was taken, and the inputs
    following: Tensor  # the inputs after the window
    rewards: Tensor  # (rows, objectives), as are the next two
    discounts: Tensor
    weights: Tensor  # of the critic's values
    noise: Tensor  # for drawing actions


class OffPolicy(Agent):
    """An agent that replays its steps, each under a preference or says that are drawn anew."""

    actor: SoftActor
    critic: Twins
    replay: Replay

    def build(self, n_values: int) -> None:
        """Make `actor`, `critic` and `replay`."""
        assert isinstance(self.policy.actor, SquashedActor)
        self.critic = Twins(self.policy, n_values, self.settings)
        self.actor = SoftActor(self.policy.actor, Update.of(self.settings))
        self.replay = Replay(self.settings, self.policy.interface)
        self.sizes = Moments(n_values)  # of the rewards as the learner sees them

    def remember(self, rollout: Rollout) -> bool:
        """Take in a rollout. Returns whether there is enough to learn from."""
        settings, acted = self.settings, rollout.lengths > 0
        self.replay.add(rollout)
        self.observe(rollout)
        if acted.any():
            self.sizes.update(self.normalisers.rewards(rollout.rewards, acted)[acted])
        known, returns = self.follow(rollout)
        if self.outlook:
            self.outlook.hear(rollout.shares[:-1][known], returns, returns)
        self._rng = np.random.default_rng([settings.seed, self.replay.ticks, 3])  # as on all ranks
        steps = self.replay.ticks * settings.n_envs
        return steps >= min(_WARM_UP, _WARM_SHARE * settings.total_steps)

    @property
    def _unit(self) -> np.ndarray:
        """What a value of 1 stands for."""
        return _VALUE_UNIT * np.hypot(self.sizes.mean, self.sizes.std)

    def weigh(self) -> None:
        """Measure how each value answers the actions, and find the weights."""
        self.updates += 1
        if (n := len(self._unit)) == 1:
            return
        windows, shares = self._sample(_MEASURED)
        inputs = self._tensor(self.policy.inputs(windows.observations, shares))
        noise = self._noise(_MEASURED)
        with torch.no_grad():
            each = torch.eye(n, device=inputs.device)[:, None].expand(n, len(inputs), n)
            found = self.critic.slopes(self.actor.act(inputs, noise), inputs, *each)
        slopes = torch.stack(found, dim=2).cpu().numpy() * self._unit
        # A slope stands in for an advantage. Its mean over the actions' numbers is no baseline.
        self.normalisers.advantage_moments.update(np.vstack([*slopes, *-slopes]))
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

    def _replayed(self, count: int) -> Replayed:
        (windows, shares), policy, unit = self._sample(count), self.policy, self._unit
        rows = np.hstack([windows.numbers, policy.inputs(windows.observations, shares)])
        rewards = self.normalisers.seen(windows.rewards) * inverse(unit, unit)
        discounts = (windows.discounts * ~windows.terminated)[:, None]
        if self.goal and (over := windows.terminated).any():
            with torch.no_grad():
                values = self.critic.slow[0].traced(self._tensor(rows[over]))[0].cpu().numpy()
            last, usual = self.normalisers.seen(windows.last_rewards[over]), self.sizes.mean
            rewards[over] += windows.discounts[over, None] * self.goal.beyond(last, values, usual)
        following = policy.inputs(windows.following, shares)
        arrays = rows, following, rewards, discounts, self._weights(shares)
        return Replayed(*map(self._tensor, arrays), self._noise(count))  # type: ignore[call-arg]

    def _weights(self, shares: np.ndarray) -> np.ndarray:
        """Of the critic's values. Every row's pull on the action is about as strong."""
        unit, spreads = self._unit, self.normalisers.advantage_moments.std
        if len(unit) == 1:
            return np.ones((len(shares), 1)) * (unit > 0)
        if self.outlook:
            per = self.widths()[1] if self.outlook.informed else inverse(unit, unit)
            if K("per", "") == "raw":
                per = 1
            if K("per", "") == "spread":
                per = self.normalisers._per_spread()
            says = shares * per * spreads
        else:
            kept = self.steering.weights.cpu().numpy() if self.steering else np.ones(1)
            says = self._blends(shares) @ kept
        lengths, pulls = np.linalg.norm(says, axis=1, keepdims=True), spreads * inverse(unit, unit)
        return says * inverse(lengths, 0 * lengths) * inverse(pulls, 0 * pulls) * pulls.mean()

    def _blends(self, shares: np.ndarray) -> np.ndarray:
        """For each row, the matrix from the objectives to those that the steering keeps apart."""
        each = np.tile(np.eye(len(self._unit)), (len(shares), 1, 1))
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
