"""The min-norm weights of the objectives, from ``MinNormOptimizer``."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogd import LimitWarning, MinNormOptimizer


class Balance:
    """Weighs losses by their averaged gradients. It moves no parameter.

    A weighted sum of policy gradients is the policy gradient of the weighted advantage. So the
    gradients are measured apart only now and then, and every step takes one backward pass.

    Attributes:
        coefficients: Of the losses in that sum. They add up to 1.
    """

    def __init__(self, params: Iterable[Tensor], n: int, **options: Any) -> None:
        self.optimizer = MinNormOptimizer(
            params, n, base=torch.optim.SGD, lr=0.0, refresh_every=1, process_group=False, **options
        )
        self.coefficients = torch.full((n,), 1 / n)

    def measure(self, losses: Tensor, values: np.ndarray | None = None) -> None:
        """Take in the losses' gradients, and any news of the objectives' values."""
        optimizer = self.optimizer
        optimizer.backward(
            losses, values=np.full(len(losses), np.nan) if values is None else values
        )
        with warnings.catch_warnings(action="ignore", category=LimitWarning):
            optimizer.step()  # the run reports a missed floor, by its name and in its units
        optimizer.zero_grad()
        if (total := optimizer.coefficients.sum()) > 0:
            self.coefficients = optimizer.coefficients / total

    def state_dict(self) -> dict[str, Any]:
        """The averages, and the latest coefficients."""
        return {"optimizer": self.optimizer.state_dict(), "coefficients": self.coefficients}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        # A migrated state has no part for the base, which never steps.
        self.optimizer.load_state_dict(self.optimizer.base.state_dict() | state["optimizer"])
        self.coefficients = state["coefficients"]
