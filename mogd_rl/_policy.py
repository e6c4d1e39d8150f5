"""A trained policy: all that lies between an observation and an action."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mogd_rl._actions import Decoder
from mogd_rl._checkpoint import read_checkpoint
from mogd_rl._config import Config, make_config
from mogd_rl._envs import Interface
from mogd_rl._moments import Moments
from mogd_rl._networks import Actor
from mogd_rl._observations import Encoder

_CLIP = 5.0  # standard deviations


class Policy:
    """An actor with its spaces and its input normaliser. `load` returns one.

    Attributes:
        config: The settings of its run.
        objectives: The names of the environment's objectives.
    """

    def __init__(self, config: Config, interface: Interface, device: str = "cpu") -> None:
        self.config, self.interface, self.device = config, interface, torch.device(device)
        self.objectives = interface.objectives
        self.encoder, self.decoder = Encoder(interface.observations), Decoder(interface.actions)
        self.moments = Moments(self.encoder.n_reals)
        self.actor = Actor(self.encoder, self.decoder, config).to(self.device)
        self._rng = np.random.default_rng(config.seed)

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        """An action of the environment's own space, for one observation.

        Args:
            observation: As the environment returns it.
            deterministic: Take the most likely action. False draws one.
        """
        rows = self.encoder([observation])
        if not np.isfinite(rows).all():
            raise ValueError("The observation holds NaN or inf. Check the environment.")
        sample = self.actor.sampler(None if deterministic else self._rng)
        return self.decoder(*sample(self.inputs(rows)))[0]

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """Encoded observations as the networks take them."""
        moments, n = self.moments, self.encoder.n_reals
        if not (n and self.config.normalize_observations):
            return rows
        reals = ((rows[:, :n] - moments.mean) * moments.inverse_std).astype(np.float32)
        np.minimum(np.maximum(reals, -_CLIP, out=reals), _CLIP, out=reals)
        return reals if n == rows.shape[1] else np.hstack([reals, rows[:, n:]])

    def state_dict(self) -> dict[str, Any]:
        """The weights and the normaliser."""
        return {"actor": self.actor.state_dict(), "moments": self.moments.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore `state_dict`."""
        self.actor.load_state_dict(state["actor"])
        self.moments.load_state_dict(state["moments"])


def load(folder: str | os.PathLike[str]) -> Policy:
    """The latest policy of a run, on the CPU. It runs no code from the folder, nor its env."""
    state = read_checkpoint(Path(folder))
    with torch.random.fork_rng(devices=[]):
        policy = Policy(make_config(state["config"]), Interface(**state["interface"]))
    policy.load_state_dict(state["agent"]["policy"])
    return policy
