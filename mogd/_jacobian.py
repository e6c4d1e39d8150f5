"""The gradients that the ``backward`` calls of one step have gathered."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogd._block import Block, pack
from mogd._passes import Gradients
from mogd._tensors import as_real, working_dtype


class Jacobian:
    """Each objective's gradient, sorted by who reaches a parameter.

    A parameter is *shared* once two objectives have had a gradient there that is not zero, and the
    *head* of one objective until then. Values decide, not the graph: ``torch.stack`` and
    ``torch.compile`` hand every loss a gradient of zeros at the other losses' heads.
    """

    def __init__(self, n_objectives: int) -> None:
        self.n = n_objectives
        self.blocks: list[Block] = []
        self.owners: dict[int, int] = {}  # head parameter -> objective
        self.sparse: set[int] = set()
        self.heads: Gradients = {}
        self.combined: Gradients = {}  # already weighted, from a pass that served all objectives
        self.unsorted: dict[tuple[int, int], Tensor] = {}  # by (parameter, objective)
        self.reached: set[int] = set()

    def clear(self) -> None:
        """Drop the gradients, and keep what is known about the parameters."""
        self.heads, self.combined, self.unsorted, self.reached = {}, {}, {}, set()
        for block in self.blocks:
            block.clear()

    def add(self, j: int, grads: Gradients) -> None:
        """Add to the gradient of objective ``j``. This empties ``grads``."""
        self._receive(grads)
        for block in self.blocks:
            block.take(j, grads)
        while grads:
            i, grad = grads.popitem()
            if self.owners.get(i) == j:
                _accumulate(self.heads, i, grad)
            else:
                _accumulate(self.unsorted, (i, j), grad)

    def add_combined(self, grads: Gradients) -> None:
        """Add a gradient that is already a weighted sum."""
        self._receive(grads)
        for i, grad in grads.items():
            _accumulate(self.combined, i, grad)

    def _receive(self, grads: Gradients) -> None:
        self.reached.update(grads)
        for i, grad in grads.items():
            if grad.is_sparse:
                self.sparse.add(i)
                grads[i] = grad.to_dense()

    def sort(self, nonzero: list[tuple[int, int]], params: list[Tensor]) -> None:
        """Place the unsorted gradients, given those that are not zero on some rank."""
        reach: dict[int, set[int]] = {}
        for i, j in sorted(nonzero):
            reach.setdefault(i, {self.owners[i]} if i in self.owners else set()).add(j)
        grads = {key: self.unsorted.pop(key) for key in nonzero if key in self.unsorted}
        self.unsorted = {}
        shared = {}
        for i, objectives in reach.items():
            if len(objectives) >= min(2, self.n):
                shared[i] = params[i]
                owner = self.owners.pop(i, 0)
                if i in self.heads:
                    grads[i, owner] = self.heads.pop(i)
            else:
                self.owners[i] = j = objectives.pop()
                if (i, j) in grads:
                    self.heads[i] = grads.pop((i, j))
        for block in pack(shared, self.n):
            self.blocks.append(block)
            for j in range(self.n):
                block.take(j, {i: grads.pop((i, j)) for i in block.layout if (i, j) in grads})

    def direction(self, shared: np.ndarray, heads: np.ndarray) -> Gradients:
        """The weighted gradient in new tensors, given each objective's two coefficients."""
        total: Gradients = {}
        for block in self.blocks:
            if not block.stale:
                total |= block.combine(shared)
        if self.heads:
            factors = heads[[self.owners[i] for i in self.heads]].tolist()
            scaled = torch._foreach_mul(list(self.heads.values()), factors)
            total.update(zip(self.heads, scaled, strict=True))
        return total

    def release_combined(self, direction: Gradients) -> None:
        """Move the combined gradients into ``direction``. They are final, so no copy is kept."""
        storages = set()
        while self.combined:
            i, grad = self.combined.popitem()
            if i in direction:
                direction[i].add_(grad)
                continue
            # Autograd may return a lazy tensor, or one tensor for two parameters.
            lazy = grad.is_conj() or grad._is_zerotensor()
            if lazy or grad.untyped_storage().data_ptr() in storages:
                grad = torch.empty_like(grad).copy_(grad)
            storages.add(grad.untyped_storage().data_ptr())
            direction[i] = grad

    def dense(self, params: list[Tensor]) -> Tensor:
        """A copy of the whole Jacobian: shape (objectives, all parameters)."""
        columns = []
        shared = [[block.views(row) for row in block.rows] for block in self.blocks]
        rows = {i: [views[i] for views in block] for block in shared for i in block[0]}
        for i, param in enumerate(params):
            if i in rows:
                column = torch.stack(rows[i])
            else:
                column = param.new_zeros(self.n, *param.shape, dtype=working_dtype(param))
                if i in self.heads:
                    column[self.owners[i]] = self.heads[i]
            columns.append(as_real(column).reshape(self.n, -1).to(params[0].device))
        return torch.cat(columns, dim=1)

    def state_dict(self) -> dict[str, Any]:
        """Who reaches which parameter, and the moving average, parameter by parameter."""
        averages: dict[int, list[Tensor]] = {}
        for block in self.blocks:
            for row in () if block.average is None else block.average:
                for i, view in block.views(row).items():
                    averages.setdefault(i, []).append(view)
        return {
            "owners": dict(self.owners),
            "blocks": [list(block.layout) for block in self.blocks],
            "averages": {i: torch.stack(rows) for i, rows in averages.items()},
        }

    def load_state_dict(self, state: dict[str, Any], params: list[Tensor]) -> None:
        """Restore ``state_dict`` into a new Jacobian."""
        self.owners = dict(state["owners"])
        for indices in state["blocks"]:
            self.blocks += pack({i: params[i] for i in indices}, self.n)
        for block in self.blocks:
            if all(i in state["averages"] for i in block.layout):
                block.average = torch.empty_like(block.rows)
                for j, row in enumerate(block.average):
                    for i, view in block.views(row).items():
                        saved = state["averages"][i][j]
                        if saved.shape != view.shape:
                            raise ValueError(
                                f"Parameter {i} was saved with shape {tuple(saved.shape)}, and "
                                f"has {tuple(view.shape)} now. Load the state of this model."
                            )
                        view.copy_(saved)


def _accumulate(store: dict[Any, Tensor], key: Any, grad: Tensor) -> None:
    # Never in place: autograd may hand one tensor to two parameters.
    if key in store:
        store[key] = store[key] + grad
    else:
        store[key] = grad if grad.element_size() > 2 else grad.float()
