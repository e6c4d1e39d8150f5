"""Adam or SGD on parameters that share one buffer, so that a step is a few operations."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._errors import RunError
from mogd_rl._policy.networks import Gradients


def flattened(params: Sequence[Tensor]) -> Tensor:
    """Move the parameters into one buffer, and return it."""
    values = torch.cat([param.detach().flatten() for param in params])
    for param, value in zip(params, values.split([x.numel() for x in params]), strict=True):
        param.data = value.view_as(param)
    return values


class Stepper:
    """Moves groups of parameters into one buffer, and steps them.

    Attributes:
        gradients: Write each parameter's gradient here before a step.
        norm: Of the latest gradient, before clipping.
        peak: The largest such norm.
    """

    def __init__(self, groups: Sequence[Sequence[Tensor]], update: Update) -> None:
        self.params, self.max_norm = [p for group in groups for p in group], update.max_grad_norm
        values = flattened(self.params)
        self.values, self._grad = values, torch.zeros_like(values)
        self.gradients: Gradients = {}
        self.norm = self.peak = 0.0
        sizes = [param.numel() for param in self.params]
        for param, grad in zip(self.params, self._grad.split(sizes), strict=True):
            self.gradients[param] = grad.view_as(param)

        self._sizes = [sum(param.numel() for param in group) for group in groups]
        self._flats = values.split(self._sizes)
        for flat, grad in zip(self._flats, self._grad.split(self._sizes), strict=True):
            flat.grad = grad
        base = torch.optim.Adam if update.optimizer == "adam" else torch.optim.SGD
        fused = values.device.type in ("cpu", "cuda")
        self.optimizer = base([{"params": [flat]} for flat in self._flats], fused=fused)

    def set_rates(self, *rates: float) -> None:
        """One for each group."""
        for group, rate in zip(self.optimizer.param_groups, rates, strict=False):
            group["lr"] = rate

    def step(self) -> None:
        """Clip the gradients, and step."""
        norm = float(torch.linalg.vector_norm(self._grad))
        if not math.isfinite(norm):
            raise RunError(
                "Training diverged: a gradient is not finite. Lower lr and critic_lr, or leave "
                "the normalisers on."
            )
        self.norm, self.peak = norm, max(norm, self.peak)
        if 0 < self.max_norm < norm:
            self._grad.mul_(self.max_norm / norm)
        self.optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's moments."""
        return self.optimizer.state_dict() | {"peak": self.peak}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.optimizer.load_state_dict(state)
        self.peak = state.get("peak", 0.0)
