"""The state of a run, and one turn of its loop. It touches no file."""

import math
from typing import Any

import numpy as np
import torch

from mogd_rl import _ranks
from mogd_rl._config.learning import Learning
from mogd_rl._envs.task import Task
from mogd_rl._learn.a2c import a2c
from mogd_rl._learn.agent import Agent
from mogd_rl._learn.ppo import ppo
from mogd_rl._learn.rollout import Collector


class Trainer:
    """An agent and this rank's share of the environments."""

    def __init__(self, settings: Learning, task: Task, steps: int = 0) -> None:
        self.settings, self.steps = settings, steps
        self.batch_size = settings.n_envs * settings.n_steps
        self.total_steps = math.ceil(settings.total_steps / self.batch_size) * self.batch_size
        self.agent = Agent(settings, task.interface)
        self.critic_losses = torch.full((1,), torch.nan)

        # Neighbouring seeds share no episodes, and a resumed run does not repeat its first ones.
        copies, entropy = settings.n_envs // _ranks.size(), [settings.seed, steps]
        seed = int(np.random.default_rng(entropy).integers(2**30)) + copies * _ranks.index()
        self.envs = task.open(copies, settings.workers)
        self.collector = Collector(self.envs, len(task.interface.objectives), seed)

    @property
    def done(self) -> bool:
        """Whether the run has taken all its steps."""
        return self.steps >= self.total_steps

    def iterate(self) -> np.ndarray:
        """One rollout and its update. Returns the ended episodes' count, length and returns."""
        agent, rng, many_passes = self.agent, self.collector.rng, self.settings.algo.endswith("ppo")
        agent.anneal(1 - self.steps / self.total_steps)
        rollout = self.collector.collect(agent.policy, self.settings.n_steps)
        self.critic_losses = ppo(agent, rollout, rng) if many_passes else a2c(agent, rollout)
        self.steps += self.batch_size
        return rollout.finished

    def state_dict(self) -> dict[str, Any]:
        """The agent, and every rank's episodes in progress. All ranks must call it."""
        collectors = _ranks.gather(self.collector.state_dict())
        return {"steps": self.steps, "agent": self.agent.state_dict(), "collectors": collectors}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Restore ``state_dict``. Returns whether the episodes in progress go on."""
        self.agent.load_state_dict(state["agent"])
        collectors = state["collectors"]
        if len(collectors) != _ranks.size() or collectors[0] is None:
            return not self.steps
        self.collector.load_state_dict(collectors[_ranks.index()])
        return True

    def close(self) -> None:
        """Release the environments."""
        self.envs.close()
