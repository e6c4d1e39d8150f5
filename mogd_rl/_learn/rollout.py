"""Experience: ``n_steps`` steps of every copy under the current policy."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mogd_rl import _ranks
from mogd_rl._envs.copies import Envs, Step
from mogd_rl._errors import RunError
from mogd_rl._policy.policy import Policy


@dataclass
class Rollout:
    """Arrays that begin with (steps, copies)."""

    observations: np.ndarray  # with one more step, to bootstrap from
    numbers: np.ndarray
    choices: np.ndarray
    masks: np.ndarray  # under which the choices were made
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    last: np.ndarray  # the last observation of each truncated episode, in the order of the flags
    finished: np.ndarray  # of all ranks' finished episodes: count, total length, total returns


class Batch(NamedTuple):
    """A rollout as the losses take it, with one row for each step of each copy."""

    inputs: Tensor
    numbers: Tensor
    choices: Tensor
    masks: Tensor  # (rows, options), or without columns
    advantages: Tensor  # (rows, objectives)
    targets: Tensor  # (rows, objectives), in the critic's units


class Collector:
    """The episodes in progress."""

    def __init__(self, envs: Envs, n_objectives: int, seed: int) -> None:
        self.rng, self.n_objectives = np.random.default_rng([seed, 1]), n_objectives
        self.start(envs, seed)

    def start(self, envs: Envs, seed: int) -> None:
        """Begin new episodes in these copies."""
        self.envs = envs
        self.observations, self.masks = envs.reset(seed)
        self.running = np.zeros((len(self.masks), 2 + self.n_objectives))  # rows of `finished`

    def collect(self, policy: Policy, n_steps: int) -> Rollout:
        """Act, and record what happens."""
        observations, actions, steps = [self.observations], [], []
        finished, running = np.zeros(self.running.shape[1]), self.running
        sample = policy.actor.sampler(self.rng)
        for _ in range(n_steps):
            action = sample(policy.inputs(observations[-1]), self.masks)
            step = self.envs.step(policy.decoder(*action))
            check_finite(step, policy.objectives)
            observations.append(step.observations)
            actions.append((*action, self.masks))
            self.masks = step.masks
            steps.append(step)
            running[:, 1] += 1
            running[:, 2:] += step.rewards
            if (ended := step.terminated | step.truncated).any():
                running[ended, 0] = 1
                finished += running[ended].sum(axis=0)
                running[ended] = 0
        self.observations = observations[-1]
        _, rewards, terminated, truncated, last, _ = zip(*steps, strict=True)
        columns = observations, *zip(*actions, strict=True), rewards, terminated, truncated
        stacked: list[Any] = [np.array(column) for column in columns]
        return Rollout(*stacked, last=np.concatenate(last), finished=_ranks.total(finished))  # type: ignore[misc]

    def state_dict(self) -> dict[str, Any] | None:
        """All that the next rollout depends on, or None if the environment cannot be saved."""
        if (envs := self.envs.state_dict()) is None:
            return None
        return {
            "envs": envs,
            "rng": self.rng.bit_generator.state,
            "observations": torch.tensor(self.observations),
            "running": torch.tensor(self.running),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.envs.load_state_dict(state["envs"])
        self.rng.bit_generator.state = state["rng"]
        self.observations, self.running = state["observations"].numpy(), state["running"].numpy()


def check_finite(step: Step, objectives: list[str]) -> None:
    """Stop before a NaN from the environment reaches the networks."""
    if math.isfinite(step.rewards.sum() + step.observations.sum()) and not len(step.last):
        return
    if not np.isfinite(step.rewards).all():
        name = objectives[np.isfinite(step.rewards).all(axis=0).argmin()]
        raise RunError(f"The environment gave a NaN or infinite reward for {name!r}. Fix it there.")
    if not (np.isfinite(step.observations).all() and np.isfinite(step.last).all()):
        raise RunError("The environment gave a NaN or infinite observation. Fix it there.")
