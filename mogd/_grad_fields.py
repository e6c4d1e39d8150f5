"""The parameters' ``.grad`` fields, which the optimizer shares with the user's code."""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from mogd._ranks import Ranks


def add(grads: Mapping[int, Tensor], params: Mapping[int, Tensor], *, fresh: bool) -> None:
    """Add to ``.grad``. Only ``fresh`` tensors are known to share their memory with no other."""
    for i, grad in grads.items():
        param = params[i]
        if param.grad is not None:
            sparse = param.grad.is_sparse and not grad.is_sparse
            param.grad = grad + param.grad if sparse else param.grad.add_(grad)
        elif grad.is_sparse or (fresh and grad.stride() == param.stride()):
            param.grad = grad
        else:  # fused optimizers need a gradient with its parameter's strides
            param.grad = torch.empty_like(param).copy_(grad)


def materialize(params: Iterable[Tensor]) -> None:
    """Autograd may leave a lazy tensor in ``.grad``, which clipping and Adam cannot write to."""
    for param in params:
        if (grad := param.grad) is not None and (grad.is_conj() or grad._is_zerotensor()):
            param.grad = torch.empty_like(param).copy_(grad)


def average(params: list[Tensor], ranks: Ranks) -> None:
    """Replace each ``.grad`` by its mean over the ranks. One that no rank has stays None."""
    if not params or ranks.size == 1:
        return
    kinds = [(p.grad is not None, p.grad is not None and p.grad.is_sparse) for p in params]
    shares = ranks.mean_array(kinds, params[0].device)
    used = [(param, sparse) for param, (some, sparse) in zip(params, shares, strict=True) if some]
    local = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p, _ in used]
    for (param, sparse), grad, mean in zip(used, local, ranks.means(local), strict=True):
        param.grad = mean.to_sparse(1) if sparse else grad.copy_(mean)


def version(params: Iterable[Tensor]) -> int:
    """A number that grows with each change in place."""
    return sum(param.grad._version for param in params if param.grad is not None)


def any_set(params: Iterable[Tensor]) -> bool:
    """Whether some parameter has a gradient, be it zero."""
    return any(param.grad is not None for param in params)


def any_nonzero(params: Iterable[Tensor]) -> bool:
    """Whether some gradient is not zero."""
    return any(bool(_local(param.grad).any()) for param in params if param.grad is not None)


def finite(params: Iterable[Tensor]) -> bool:
    """Whether this rank's gradients are free of NaN and inf."""
    grads = [_local(param.grad) for param in params if param.grad is not None]
    if not grads:
        return True
    norms = torch._foreach_norm(grads)
    device = norms[0].device
    total = torch.stack([norm if norm.device == device else norm.to(device) for norm in norms])
    # A norm can overflow where no entry does.
    return math.isfinite(total.sum()) or all(bool(grad.isfinite().all()) for grad in grads)


def _local(grad: Tensor) -> Tensor:
    if type(grad) is Tensor:
        return grad._values() if grad.is_sparse else grad
    return grad.to_local() if hasattr(grad, "to_local") else grad
