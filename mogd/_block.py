"""Gradients of shared parameters, side by side, so that one matrix product serves them all."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogd._passes import Gradients
from mogd._tensors import inner_products, working_dtype

_BLOCK_SIZE = 2**22  # parameters in a block, which is also one collective


def pack(params: dict[int, Tensor], n_objectives: int) -> Iterator["Block"]:
    """Blocks of bounded size for the parameters, each of one device and dtype."""
    groups: dict[Any, list[dict[int, Tensor]]] = {}
    room: dict[Any, int] = {}
    for i, param in params.items():
        kind = param.device, working_dtype(param)
        if room.get(kind, -1) < param.numel():
            groups.setdefault(kind, []).append({})
            room[kind] = _BLOCK_SIZE
        groups[kind][-1][i] = param
        room[kind] -= param.numel()
    return (Block(group, n_objectives) for kind in groups.values() for group in kind)


class Block:
    """Some columns of the Jacobian (``rows``), and of its moving average."""

    def __init__(self, params: dict[int, Tensor], n_objectives: int) -> None:
        self.first = first = next(iter(params.values()))
        self.layout, offset = {}, 0
        for i, param in params.items():
            # Fused optimizers need a gradient with its parameter's strides.
            self.layout[i] = param.shape, torch.empty_like(param, device="meta").stride(), offset
            offset += param.numel()
        width = offset * (2 if first.is_complex() else 1)
        self.rows = first.new_empty(n_objectives, width, dtype=working_dtype(first).to_real())
        self.average: Tensor | None = None
        self.stale = set(range(n_objectives))  # rows that still hold an earlier step

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_row_views"}

    @cached_property
    def _row_views(self) -> list[Gradients]:
        return [self.views(row) for row in self.rows]

    def views(self, row: Tensor) -> Gradients:
        """A row as one tensor for each parameter."""
        if self.first.is_complex():
            row = torch.view_as_complex(row.view(-1, 2))
        start = int(row.storage_offset())
        return {
            i: row.as_strided(shape, stride, start + offset)
            for i, (shape, stride, offset) in self.layout.items()
        }

    def clear(self) -> None:
        """Begin a step, on the device and in the dtype that the model has now."""
        self.stale = set(range(len(self.rows)))
        device, dtype = self.first.device, working_dtype(self.first).to_real()
        if (self.rows.device, self.rows.dtype) != (device, dtype):
            self.rows = self.rows.to(device, dtype)
            self.average = None if self.average is None else self.average.to(device, dtype)
            vars(self).pop("_row_views", None)

    def take(self, j: int, grads: Gradients) -> None:
        """Move this block's parameters out of ``grads``, and add them to row ``j``."""
        views = self._row_views[j]
        targets = [view for i, view in views.items() if i in grads]
        if not targets:
            return
        sources = [grads.pop(i) for i in views if i in grads]
        if j in self.stale:
            self.stale.remove(j)
            if len(targets) < len(views):
                self.rows[j].zero_()
            torch._foreach_copy_(targets, sources)
        else:
            torch._foreach_add_(targets, sources)

    def finish(self) -> None:
        """Zero the rows that got no gradient."""
        while self.stale:
            self.rows[self.stale.pop()].zero_()

    def products(self, *, wide: bool) -> tuple[Tensor, Tensor]:
        """``rows @ rows.T`` and ``average @ rows.T``."""
        own = inner_products(self.rows, self.rows, wide=wide)
        if self.average is None:
            return own, torch.zeros_like(own)
        return own, inner_products(self.average, self.rows, wide=wide)

    def combine(self, coefficients: np.ndarray) -> Gradients:
        """The weighted sum of the rows."""
        return self.views(self.rows.new_tensor(coefficients) @ self.rows)

    def blend(self, rates: np.ndarray, factors: np.ndarray) -> None:
        """Move each row of the average toward ``factor * row``, by its rate."""
        if self.average is None:
            self.average = torch.zeros_like(self.rows)
        if (factors != 1).any():
            self.rows.mul_(self.rows.new_tensor(factors[:, None]))
        self.average.lerp_(self.rows, self.rows.new_tensor(rates[:, None]))
