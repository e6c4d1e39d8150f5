"""Experience: ``n_steps`` steps of every copy under the current policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd_rl._envs.copies import Envs, Step
from mogd_rl._errors import RunError
from mogd_rl._policy.policy import Policy

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]  # shares for so many episodes
_SAVED = "observations", "shares", "lengths", "returns"


@dataclass
class Rollout:
    """Arrays that begin with (steps, copies)."""

    observations: np.ndarray  # with one more step, to bootstrap from
    shares: np.ndarray  # of each observation's preference or says, or without columns
    numbers: np.ndarray
    choices: np.ndarray
    masks: np.ndarray  # under which the choices were made
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    lengths: np.ndarray  # of the episodes so far: 0 where a copy spent the step on its reset
    returns: np.ndarray  # of the episodes so far
    last: np.ndarray  # the last observation of each truncated episode, in the order of the flags

    @property
    def ended(self) -> np.ndarray:
        """The last steps of episodes."""
        return self.terminated | self.truncated

    @property
    def mean_rewards(self) -> np.ndarray:
        """Of each copy's steps."""
        acted = np.maximum(np.count_nonzero(self.lengths, axis=0), 1)
        return self.rewards.sum(axis=0) / acted[:, None]

    @property
    def finished(self) -> np.ndarray:
        """Of the ended episodes: the count, and the sums of lengths, returns and their squares."""
        ended = self.ended
        returns = self.returns[ended]
        totals = *returns.sum(axis=0), *np.square(returns).sum(axis=0)
        return np.array([ended.sum(), self.lengths[ended].sum(), *totals])

    @classmethod
    def joined(cls, parts: list["Rollout"]) -> "Rollout":
        """The copies of several rollouts, side by side."""
        if len(parts) == 1:
            return parts[0]
        *columns, last = zip(*(vars(part).values() for part in parts), strict=True)
        times = np.concatenate([part.truncated.nonzero()[0] for part in parts])
        arrays: list[Any] = [np.concatenate(column, axis=1) for column in columns]
        return cls(*arrays, np.concatenate(last)[times.argsort(kind="stable")])  # type: ignore[call-arg]


class Batch(NamedTuple):
    """A rollout as the losses take it, with one row for each action."""

    inputs: Tensor
    numbers: Tensor
    choices: Tensor
    masks: Tensor  # (rows, options), or without columns
    advantages: Tensor  # (rows, objectives), and (rows,) once they are weighed
    targets: Tensor  # (rows, objectives), in the critic's units


class Collector:
    """The episodes in progress. Each may have a preference, or says for the aids, of its own.

    Attributes:
        by_steps: Whether a copy keeps its shares after short episodes, so that all shares get about
            as many steps. Otherwise those that stand still, and never fall, get nearly all.
    """

    def __init__(self, envs: Envs, policy: Policy, draw: Draw, seed: int, by_steps: bool) -> None:
        self.by_steps = by_steps
        self.rng, self.policy, self.draw = np.random.default_rng([seed, 1]), policy, draw
        self.start(envs, seed)

    def start(self, envs: Envs, seed: int) -> None:
        """Begin new episodes in these copies."""
        self.envs = envs
        self.observations, self.masks = envs.reset(seed)
        copies = len(self.masks)
        self.lengths = np.zeros(copies, dtype=np.int64)
        self.returns = np.zeros((copies, len(self.policy.objectives)))
        self.redraw()

    def redraw(self) -> None:
        """Give the episodes in progress new shares."""
        self.shares = self.draw(self.rng, (len(self.masks),))

    def collect(self, n_steps: int) -> Rollout:
        """Act, and record what happens."""
        policy, record, last = self.policy, [], []
        observations, shares = [self.observations], [self.shares]
        sample = policy.actor.sampler(self.rng)
        restart = -1 if self.envs.resets_late else 0
        for fresh in self.draw(self.rng, (n_steps, len(self.masks))):
            action = sample(policy.inputs(self.observations, self.shares), self.masks)
            step = self.envs.step(policy.decoder(*action))
            check_finite(step, policy.objectives)
            lengths, returns = self.lengths + 1, self.returns + step.rewards
            ends = step.terminated, step.truncated
            record.append((*action, self.masks, step.rewards, *ends, lengths, returns))
            if np.count_nonzero(ended := step.terminated | step.truncated):
                lengths = np.where(ended, restart, lengths)
                returns = np.where(ended[:, None], 0, returns)
                if self.by_steps:
                    longest = max(policy.interface.longest, self.lengths.max() + 1)
                    ended &= self.rng.random(len(ended)) * longest < self.lengths + 1
                self.shares = np.where(ended[:, None], fresh, self.shares)
            self.observations, self.masks = step.observations, step.masks
            self.lengths, self.returns = lengths, returns
            observations.append(step.observations)
            shares.append(self.shares)
            last.append(step.last)
        columns = observations, shares, *zip(*record, strict=True)
        return Rollout(*map(np.array, columns), np.concatenate(last))  # type: ignore[call-arg]

    def state_dict(self) -> dict[str, Any] | None:
        """All that the next rollout depends on, or None if the environment cannot be saved."""
        if (envs := self.envs.state_dict()) is None:
            return None
        arrays = {name: torch.tensor(getattr(self, name)) for name in _SAVED}
        return {"envs": envs, "rng": self.rng.bit_generator.state, **arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.envs.load_state_dict(state["envs"])
        self.rng.bit_generator.state = state["rng"]
        vars(self).update({name: state[name].numpy() for name in _SAVED})


def check_finite(step: Step, objectives: list[str]) -> None:
    """Stop before a NaN from the environment reaches the networks."""
    if math.isfinite(step.rewards.sum() + step.observations.sum()) and not len(step.last):
        return
    if not np.isfinite(step.rewards).all():
        name = objectives[np.isfinite(step.rewards).all(axis=0).argmin()]
        raise RunError(f"The environment gave a NaN or infinite reward for {name!r}. Fix it there.")
    if not (np.isfinite(step.observations).all() and np.isfinite(step.last).all()):
        raise RunError("The environment gave a NaN or infinite observation. Fix it there.")
