"""A trained policy: all that lies between an observation and an action."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mogd_rl._config.learning import Networks
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.masks import given_masks
from mogd_rl._envs.spaces import batched, unbatched
from mogd_rl._policy.moments import Moments
from mogd_rl._policy.networks import Actor

if TYPE_CHECKING:
    from mogd_rl._config.config import Config

CLIP = 5.0  # standard deviations


class Policy:
    """An actor with its spaces and its input normaliser. `load` returns one.

    Attributes:
        config: The settings of its run.
        objectives: The names of the environment's objectives.
    """

    config: "Config"  # for the user alone, so the run that holds the policy sets it

    def __init__(self, interface: Interface, settings: Networks, seed: int, device: str) -> None:
        self.settings, self.interface, self.device = settings, interface, torch.device(device)
        self.objectives = interface.objectives
        self.encoder, self.decoder = interface.encoder(), interface.decoder()
        self.moments = Moments(self.encoder.n_reals)
        self.actor = Actor(self.encoder, self.decoder, settings).to(self.device)
        self._rng = np.random.default_rng(seed)

    def predict(self, observation: Any, deterministic: bool = True, *, mask: Any = None) -> Any:
        """An action of the environment's own space, or a batch of them for a batch.

        Args:
            observation: As the environment returns it. A batch is a list of these, or has a
                leading axis as a vector environment's has.
            deterministic: Take the most likely action. False draws one.
            mask: True for each discrete option that is allowed. For a batch, one row for each
                observation or one for all. By default the observation's ``action_mask``, if any.
        """
        batch = unbatched(self.interface.observations, observation)
        samples = [observation] if batch is None else batch
        rows = self.encoder(samples)
        if not np.isfinite(rows).all():
            raise ValueError("The observation holds NaN or inf. Check the environment.")
        masks = given_masks(self.decoder, mask, samples, self.interface.masked)
        sample = self.actor.sampler(None if deterministic else self._rng)
        actions = self.decoder(*sample(self.inputs(rows), masks))
        return actions[0] if batch is None else batched(self.interface.actions, actions)

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """Encoded observations as the networks take them."""
        moments, n = self.moments, self.encoder.n_reals
        if not (n and self.settings.normalize_observations):
            return rows
        reals = ((rows[:, :n] - moments.mean) * moments.inverse_std).astype(np.float32)
        np.minimum(np.maximum(reals, -CLIP, out=reals), CLIP, out=reals)
        return reals if n == rows.shape[1] else np.hstack([reals, rows[:, n:]])

    def state_dict(self) -> dict[str, Any]:
        """The weights and the normaliser."""
        return {
            "actor": self.actor.state_dict(),
            "output_gain": self.actor.network.output_gain,
            "moments": self.moments.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore `state_dict`."""
        self.actor.load_state_dict(state["actor"])
        self.actor.network.output_gain = state["output_gain"]
        self.moments.load_state_dict(state["moments"])
