"""What the episodes of a conditioned policy are expected to return, and the span of that."""

from typing import Any

import numpy as np
import torch

from mogd_rl._config.learning import Objectives
from mogd_rl._learn.rollout import Rollout

_MEMORY = 16  # episodes for each objective that a fit looks back on
_RIDGE = 0.1  # in episodes
_LEAST_WIDTH = 2.0  # of a span, in standard deviations of the returns


class Outlook:
    """Regresses recent episodes' returns on their preferences.

    The critic discounts, and gains do not. An episode's outlook is its first value plus its errors
    so far, which the critic knows, plus what such episodes have lately returned beyond that.
    """

    def __init__(self, aims: Objectives, n_envs: int, scale: np.ndarray) -> None:
        self.aims, self.scale, n = aims, scale, len(scale)
        width = _features(np.ones((1, n))).shape[1]
        self.gramian, self.products = np.zeros((width, width)), np.zeros((width, 2 * n))
        self.squares, self.known = np.zeros(n), np.zeros((n_envs, n))

    def follow(
        self,
        rollout: Rollout,
        values: np.ndarray,
        errors: np.ndarray,
        outcomes: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray | None:
        """The outlook before each step, or None until a return is known.

        Args:
            rollout: The next one.
            values: The critic's, before each step.
            errors: Its temporal differences.
            outcomes: The steps at which a return became known, and those returns.
        """
        known = np.empty_like(errors)
        for t, first in enumerate(rollout.lengths[..., None] == 1):
            known[t] = np.where(first, values[t], self.known)
            self.known = known[t] + errors[t]
        (steps, returns), shares = outcomes, rollout.shares[:-1]
        self.hear(shares[steps], returns, returns - (known + errors)[steps])
        return known + self.beyond(shares) if self.informed else None

    @property
    def informed(self) -> bool:
        """Whether a return is known."""
        return bool(self.gramian.any())

    def beyond(self, shares: np.ndarray) -> np.ndarray:
        """What episodes of these preferences have lately returned beyond the critic's part."""
        return _features(shares) @ self._fit()[1]

    def hear(self, shares: np.ndarray, returns: np.ndarray, beyond: np.ndarray) -> None:
        """Take in some episodes."""
        if len(returns):
            kept = max(np.exp(-len(returns) / (_MEMORY * len(self.scale))), 0.5)
            rows = _features(shares)
            self.gramian = kept * self.gramian + rows.T @ rows
            self.products = kept * self.products + rows.T @ np.hstack([returns, beyond])
            self.squares = kept * self.squares + np.square(returns).sum(axis=0)

    def span(self, noise: np.ndarray) -> np.ndarray:
        """The reference and the ideal: as given, or else the range of the corners' returns."""
        n, count = len(self.scale), self.gramian[0, 0]
        corners = _features(np.eye(n)) @ self._fit()[0]
        worst, best = corners.min(axis=0), corners.max(axis=0)
        # Until the preferences lead apart, their range is only noise.
        variance = np.maximum(self.squares / count - (self.products[0, :n] / count) ** 2, 0)
        least = _LEAST_WIDTH * np.maximum(np.sqrt(variance), noise)
        margin = np.maximum(least - (best - worst), 0) / 2
        worst, best = worst - margin, best + margin
        if self.aims.reference:
            worst = self.scale * self.aims.reference
            best = np.maximum(best, worst + least)
        if self.aims.ideal:
            best = self.scale * self.aims.ideal
            worst = worst if self.aims.reference else np.minimum(worst, best - least)
        return np.array([worst, best])

    def _fit(self) -> list[np.ndarray]:
        ridge = np.diag([0] + [_RIDGE] * (len(self.gramian) - 1))
        return np.hsplit(np.linalg.solve(self.gramian + ridge, self.products), 2)

    def state_dict(self) -> dict[str, Any]:
        """The regression's sums, and the episodes in progress."""
        names = "gramian", "products", "squares", "known"
        return {name: torch.tensor(getattr(self, name)) for name in names}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        vars(self).update({name: tensor.numpy() for name, tensor in state.items()})


def _features(shares: np.ndarray) -> np.ndarray:
    """The high power lets a corner's return stand apart from its neighbours'."""
    parts = np.ones_like(shares[..., :1]), shares, shares**2, shares**16
    return np.concatenate(parts, axis=-1, dtype=np.float64)
