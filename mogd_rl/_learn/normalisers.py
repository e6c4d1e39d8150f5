"""What keeps the rewards' units out of the updates."""

import numpy as np

from mogd_rl._config.learning import Objectives
from mogd_rl._policy.moments import Moments, inverse

_MEMORY = 50  # rollouts over which advantages and value targets are standardised
# Times the steps that an advantage looks ahead: the bound of a reach. A reward that hardly varies,
# but ends with the episode, would otherwise outweigh all others.
_FARTHEST = 2.0


class Normalisers:
    """Running moments of the rewards, the value targets and the advantages."""

    def __init__(self, n_rewards: int, apart: bool, aims: Objectives) -> None:
        self.apart, self.aims, n = apart, aims, n_rewards if apart else 1
        self.scale = np.array(aims.reward_scale or [1.0] * n_rewards)
        self.reward_moments = Moments(n_rewards)
        self.target_moments, self.advantage_moments = Moments(n, _MEMORY), Moments(n, _MEMORY)

    def rewards(self, rewards: np.ndarray, acted: np.ndarray) -> np.ndarray:
        """Take in new rewards, and return them as the learner sees them: apart, or as one sum."""
        if len(self.scale) > 1:
            self.reward_moments.update(rewards[acted] * self.scale)
        return self.seen(rewards)

    def seen(self, rewards: np.ndarray) -> np.ndarray:
        """`rewards`, for those that the moments have taken in already."""
        rewards = rewards * self.scale
        if self.apart:
            return rewards
        if self.aims.normalize_rewards and len(self.scale) > 1:
            rewards = rewards * self._per_spread()
        return rewards @ np.array(self.aims.weights or [1.0] * len(self.scale))[:, None]

    def _per_spread(self) -> np.ndarray:
        """One over each reward's spread, or over its size if it is constant."""
        moments = self.reward_moments
        size = np.where(moments.inverse_std > 0, moments.std, np.abs(moments.mean))
        return inverse(size, size)

    def reaches(self, decay: float) -> np.ndarray:
        """How many steps' worth of its reward each objective's advantage typically holds.

        A cost of the action itself has few, and what an action sets in motion has many.
        """
        reaches = np.maximum(self.advantage_moments.std * self._per_spread(), 1)
        return np.minimum(reaches, _FARTHEST / (1 - decay)) if decay < 1 else reaches

    def values(self, outputs: np.ndarray) -> np.ndarray:
        """The critic's outputs in the rewards' units.

        They move with the moments. Holding them still, as PopArt does, would leave the network to
        learn the returns' common level, and its errors on the way would drown the advantages.
        """
        return self.target_moments.mean + self.target_moments.std * outputs

    def standardised(self, gains: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Advantages and value targets without units."""
        moments = self.target_moments
        moments.update(targets)
        # A batch's own spread would shrink the rare batches that hold a reward.
        gains = gains - gains.mean(axis=0)
        self.advantage_moments.update(gains)
        return gains * self.units(), (targets - moments.mean) * moments.inverse_std

    def units(self) -> np.ndarray:
        """What `standardised` multiplies each advantage by."""
        moments = self.target_moments
        return inverse(self.advantage_moments.std, np.abs(moments.mean) + moments.std)
