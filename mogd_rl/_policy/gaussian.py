"""The Gaussian's part of the actor's losses, as one node of the graph."""

from typing import Any

import torch
from torch import Tensor


def gaussian_terms(
    means: Tensor, log_std: Tensor, numbers: Tensor, limits: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's log-density up to a constant, and its means' squared distance from the limits."""
    return _Terms.apply(means, log_std, numbers, limits)


class _Terms(torch.autograd.Function):
    """The backward pass runs once for each objective, so the forward pass does its shared work."""

    @staticmethod
    def forward(
        ctx: Any, means: Tensor, log_std: Tensor, numbers: Tensor, limits: Tensor
    ) -> tuple[Tensor, Tensor]:
        errors = numbers - means
        scores = errors * (-2 * log_std).exp()
        squares = errors.mul_(scores)  # in standard deviations
        excess = means - means.clamp(*limits)
        ctx.save_for_backward(scores, squares, excess)
        return -0.5 * squares.sum(1) - log_std.sum(), torch.linalg.vecdot(excess, excess)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (scores, squares, excess), (of_density, of_distance) = ctx.saved_tensors, grads
        at_means = (scores * of_density[:, None]).addcmul_(excess, of_distance[:, None], value=2)
        return at_means, of_density @ squares - of_density.sum(), None, None
