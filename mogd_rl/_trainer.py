"""The state of a run, and one turn of its loop. It touches no file."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium.envs.registration import EnvSpec

from mogd_rl import _ranks
from mogd_rl._agent import Agent
from mogd_rl._config import Config
from mogd_rl._envs import Envs, Interface, make_envs
from mogd_rl._rollout import Collector
from mogd_rl._updates import a2c, ppo
from mogd_rl._workers import Workers


class Trainer:
    """An agent and this rank's share of the environments."""

    def __init__(self, config: Config, spec: EnvSpec, interface: Interface, steps: int = 0) -> None:
        self.config, self.steps = config, steps
        self.batch_size = config.n_envs * config.n_steps
        self.total_steps = math.ceil(config.total_steps / self.batch_size) * self.batch_size
        self.agent = Agent(config, interface)
        self.critic_losses = torch.full((1,), torch.nan)

        # Neighbouring seeds share no episodes, and a resumed run does not repeat its first ones.
        copies, entropy = config.n_envs // _ranks.size(), [config.seed, steps]
        seed = int(np.random.default_rng(entropy).integers(2**30)) + copies * _ranks.index()
        recipe = spec, config.env_kwargs, interface, copies
        self.envs: Envs = Workers(*recipe, config.workers) if config.workers else make_envs(*recipe)
        self.collector = Collector(self.envs, len(interface.objectives), seed)

    @property
    def done(self) -> bool:
        """Whether the run has taken all its steps."""
        return self.steps >= self.total_steps

    def iterate(self) -> np.ndarray:
        """One rollout and its update. Returns the ended episodes' count, length and returns."""
        agent, update = self.agent, ppo if self.config.algo.endswith("ppo") else a2c
        agent.anneal(1 - self.steps / self.total_steps)
        rollout = self.collector.collect(agent.policy, self.config.n_steps)
        self.critic_losses = update(agent, rollout, self.collector.rng)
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
