"""The backward passes. None of them leaves anything in ``.grad`` or wakes DDP's hooks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

Gradients = dict[int, Tensor]  # by the parameter's position in the optimizer


def gradients(
    outputs: Sequence[Tensor],
    seeds: Sequence[Tensor | None],
    inputs: dict[int, Tensor],
    *,
    retain: bool,
    reentrant: bool,
) -> Gradients:
    """The gradient of ``sum(seed * output)`` for each of the inputs that it reaches."""
    if not outputs or not inputs:
        return {}
    tensors = list(inputs.values())
    if reentrant:
        found = _through_grad_fields(outputs, seeds, tensors, retain)
    else:
        found = torch.autograd.grad(outputs, tensors, seeds, retain, allow_unused=True)
    return {i: grad for i, grad in zip(inputs, found, strict=True) if grad is not None}


def _through_grad_fields(
    outputs: Sequence[Tensor], seeds: Sequence[Tensor | None], params: list[Tensor], retain: bool
) -> Sequence[Tensor | None]:
    """Reentrant checkpoints hide their parameters from ``autograd.grad``, so borrow ``.grad``."""
    kept = [param.grad for param in params]
    try:
        for param in params:
            param.grad = None
        torch.autograd.backward(outputs, seeds, retain)
        return [param.grad for param in params]
    finally:
        for param, grad in zip(params, kept, strict=True):
            param.grad = grad


def allow_repeated_passes() -> None:
    """Keep ``torch.compile`` from making backward passes that write over their saved tensors."""
    from torch._dynamo.utils import counters
    from torch._functorch import config

    # Once such a pass may exist, the switch would only silence torch's own check for it.
    if not counters["aot_autograd"]["total"]:
        config.donated_buffer = False


def has_reentrant_checkpoint(outputs: Iterable[Tensor]) -> bool:
    """Whether ``checkpoint(..., use_reentrant=True)`` made a part of the graph."""
    return any(node.name() == "CheckpointFunctionBackward" for node in _nodes(outputs, set()))


def head_gradients(
    loss: Tensor,
    seed: Tensor | None,
    features: list[Tensor],
    params: dict[int, Tensor],
    positions: dict[int, int],
) -> tuple[list[Tensor | None], Gradients]:
    """The loss's gradient at each feature, and at the parameters by the paths that avoid them.

    ``positions`` maps a parameter's ``id`` to its key in ``params``.
    """
    edges = {get_gradient_edge(feature)[:2] for feature in features}
    leaves = (id(node.variable) for node in _nodes([loss], edges) if hasattr(node, "variable"))
    inputs = {positions[leaf]: params[positions[leaf]] for leaf in leaves if leaf in positions}
    inputs |= {-1 - k: feature for k, feature in enumerate(features)}
    # A tied weight or a skip connection draws autograd into the trunk: let nothing flow there.
    hooks = [node.register_prehook(_Cut(slot)) for node, slot in edges]
    try:
        found = gradients([loss], [seed], inputs, retain=True, reentrant=False)
    finally:
        for hook in hooks:
            hook.remove()
    return [found.pop(-1 - k, None) for k in range(len(features))], found


class _Cut:
    def __init__(self, slot: int) -> None:
        self.slot = slot

    def __call__(self, grads: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
        return tuple(
            torch.zeros_like(grad) if slot == self.slot and grad is not None else grad
            for slot, grad in enumerate(grads)
        )


def _nodes(outputs: Iterable[Tensor], stops: set[Any]) -> Iterator[Any]:
    """The graph's nodes, without crossing the edges in ``stops``."""
    edges: list[Any] = [get_gradient_edge(output)[:2] for output in outputs]
    seen = set()
    while edges:
        edge = edges.pop()
        node = edge[0]
        if node is not None and node not in seen and edge not in stops:
            seen.add(node)
            edges.extend(node.next_functions)
            yield node
