"""What the actor's and the critic's updates share."""

import math
from typing import Any

import torch
from torch import Tensor

from mogd import MinNormOptimizer
from mogd_rl._config.learning import Update
from mogd_rl._errors import RunError


class Learner:
    """Some parameters, and the ``MinNormOptimizer`` that steps them on ``n`` losses."""

    def __init__(self, params: Any, n: int, update: Update, device: str, **options: Any) -> None:
        base = torch.optim.Adam if update.optimizer == "adam" else torch.optim.SGD
        self.optimizer = MinNormOptimizer(
            params, n, base=base, fused=device in ("cpu", "cuda"), **options
        )
        self.update = update

    def reduce(self, losses: Tensor) -> Tensor:
        """From one row for each sample to one loss for each objective."""
        return losses.sum(0) if self.update.loss_reduction == "sum" else losses.mean(0)

    def clip_and_step(self) -> None:
        """Step on the scale of a weighted mean of the losses, so that clipping means one thing."""
        params = [param for group in self.optimizer.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        divisor = float(self.optimizer.coefficients.sum()) or 1.0
        norm = float(torch.stack(torch._foreach_norm(grads)).norm())
        if not math.isfinite(norm):
            raise RunError(
                "Training diverged: a gradient is not finite. Lower lr and critic_lr, or leave "
                "the normalisers on."
            )
        if self.update.max_grad_norm:
            divisor = max(divisor, norm / self.update.max_grad_norm)
        torch._foreach_div_(grads, divisor)
        self.optimizer.step()
