"""The parameters' ``.grad`` fields, which the optimizer shares with the user's code."""

import torch
from torch import Tensor

from mogd._jacobian import Jacobian
from mogd._passes import Gradients


class Deposit:
    """One addition to ``.grad``, which can tell later whether it has been zeroed."""

    def __init__(self, direction: Gradients, jacobian: Jacobian, params: list[Tensor]) -> None:
        add(direction, jacobian, params, 1)
        self.fields = [(params[i], params[i].grad) for i in jacobian.reached]
        self.versions = [grad._version for _, grad in self.fields if grad is not None]

    def erased(self) -> bool:
        """Whether ``model.zero_grad()``, or the like, has come since."""
        for (param, grad), version in zip(self.fields, self.versions, strict=True):
            untouched = param.grad is grad and grad is not None and grad._version == version
            if untouched or (param.grad is not None and param.grad.to_dense().any()):
                return False
        return bool(self.fields)


def add(direction: Gradients, jacobian: Jacobian, params: list[Tensor], sign: int) -> None:
    """Add or subtract the direction, at the parameters that some loss reached."""
    for i in jacobian.reached:
        param = params[i]
        if i not in direction and param.grad is not None:
            continue
        grad = direction[i] if i in direction else torch.zeros_like(param)
        if i in jacobian.sparse:
            grad = grad.to(param.dtype).to_sparse(1)
        elif grad.dtype != param.dtype or grad.stride() != param.stride():
            grad = torch.empty_like(param).copy_(grad)
        if param.grad is not None:
            param.grad.add_(grad, alpha=sign)
        elif sign > 0:
            param.grad = grad
