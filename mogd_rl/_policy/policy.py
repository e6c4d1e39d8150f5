"""A trained policy: all that lies between an observation and an action."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mogd_rl._config.learning import Networks
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.masks import given_masks
from mogd_rl._envs.spaces import batched, unbatched
from mogd_rl._errors import InputError
from mogd_rl._policy.actor import Actor
from mogd_rl._policy.aids import MODEST, as_shares
from mogd_rl._policy.moments import Moments
from mogd_rl._policy.networks import with_shares_built_in
from mogd_rl._policy.squashed import SquashedActor

if TYPE_CHECKING:
    from mogd_rl._config.config import Config

CLIP = 5.0  # standard deviations


class Policy:
    """An actor with its spaces and its input normaliser. `load` returns one.

    Attributes:
        config: The settings of its run.
        objectives: The names of the environment's objectives.
        span: Of a conditioned policy: the mean returns that count as gains of 0, and of 1.
    """

    config: "Config"  # for the user alone, so the run that holds the policy sets it

    def __init__(
        self,
        interface: Interface,
        settings: Networks,
        seed: int,
        device: str,
        n_aids: int = 0,
        *,
        squashed: bool = False,
    ) -> None:
        self.settings, self.interface, self.device = settings, interface, torch.device(device)
        self.objectives = interface.objectives
        self.encoder, self.decoder = interface.encoder(), interface.decoder()
        self.moments = Moments(self.encoder.n_reals)
        n = len(self.objectives) if settings.conditioned else 0
        # What the networks get where no preference is given: equal shares, or the aids' says.
        self.usual = as_shares(np.full(n_aids, MODEST)) if n_aids else np.ones(n, "f4") / max(n, 1)
        self.n_shares = len(self.usual)
        self.span: tuple[list[float], ...] | None = None
        kind = SquashedActor if squashed else Actor
        self.actor = kind(self.encoder, self.decoder, settings, self.n_shares).to(self.device)
        self._rng = np.random.default_rng(seed)

    def predict(
        self,
        observation: Any,
        deterministic: bool = True,
        *,
        mask: Any = None,
        preference: Any = None,
    ) -> Any:
        """An action of the environment's own space, or a batch of them for a batch.

        Args:
            observation: As the environment returns it. A batch is a list of these, or has a
                leading axis as a vector environment's has.
            deterministic: Take the most likely action. False draws one.
            mask: True for each discrete option that is allowed. For a batch, one row for each
                observation or one for all. By default the observation's ``action_mask``, if any.
            preference: For a conditioned policy: the proportions of the gains, equal by default.
                For a batch, one row for each observation or one for all.
        """
        batch = unbatched(self.interface.observations, observation)
        samples = [observation] if batch is None else batch
        rows = self.encoder(samples)
        if not np.isfinite(rows).all():
            raise ValueError("The observation holds NaN or inf. Check the environment.")
        masks = given_masks(self.decoder, mask, samples, self.interface.masked)
        sample = self.actor.sampler(None if deterministic else self._rng)
        inputs = self.inputs(rows, self.shares(preference, len(rows)))
        actions = self.decoder(*sample(inputs, masks))
        return actions[0] if batch is None else batched(self.interface.actions, actions)

    def shares(self, preference: Any, count: int) -> np.ndarray:
        """So many rows that add up to 1. They have no columns unless the networks take any."""
        n = self.n_shares
        if preference is None:
            return np.tile(self.usual, (count, 1))
        if not self.settings.conditioned:
            raise InputError("This policy takes no preference. Train one with --conditioned.")
        try:
            rows = np.array(preference, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.shape not in ((1, n), (count, n)):
            raise InputError(
                f"The preference is {preference!r:.80}. Give {n} numbers, one for each objective"
                f" ({', '.join(self.objectives)}), or such a row for each observation."
            )
        if not (np.isfinite(rows).all() and (rows >= 0).all() and rows.any(axis=1).all()):
            raise InputError(
                f"The preference is {preference!r:.80}. Give finite numbers that are not "
                "negative, with at least one above zero."
            )
        rows /= rows.max(axis=1, keepdims=True)  # so that the sum cannot overflow
        return np.broadcast_to(rows / rows.sum(axis=1, keepdims=True), (count, n)).astype("f4")

    def inputs(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Encoded observations and their preferences, as the networks take them."""
        rows = self._standardised(rows)
        return np.concatenate([rows, shares], axis=1) if self.n_shares else rows

    def _standardised(self, rows: np.ndarray) -> np.ndarray:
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
            "span": self.span,
            "usual": self.usual.tolist(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore `state_dict`."""
        self.actor.load_state_dict(state["actor"])
        self.actor.network.output_gain = state["output_gain"]
        self.moments.load_state_dict(state["moments"])
        self.span = state["span"]
        self.usual = np.array(state.get("usual", self.usual), dtype=np.float32)

    def inherit(self, state: dict[str, Any]) -> None:
        """Act as the policy of another run does, whatever aids either of them has."""
        if not self.settings.conditioned:
            actor = with_shares_built_in(state["actor"], torch.tensor(state.get("usual", [])))
            state = state | {
                "actor": self.actor.state_dict() | actor,
                "usual": self.usual,
                "span": None,
            }
        self.load_state_dict(state)
