"""Means over the ranks of ``torch.distributed``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


@dataclass
class Ranks:
    """A process group. None is the default group, if there is one, and False is this process."""

    group: Any

    @property
    def size(self) -> int:
        """The number of ranks, read anew because the group may start after the optimizer."""
        if self.group is False or not (dist.is_available() and dist.is_initialized()):
            return 1
        return dist.get_world_size(self.group)

    def mean_(self, tensor: Tensor) -> None:
        """Replace the tensor by its mean over the ranks."""
        dist.all_reduce(tensor, group=self.group)
        tensor.div_(self.size)

    def means(self, tensors: list[Tensor]) -> list[Tensor]:
        """The mean of each tensor, with one collective for each device and dtype."""
        means = list(tensors)
        kinds: dict[Any, list[int]] = {}
        for k, tensor in enumerate(tensors):
            kinds.setdefault((tensor.device, tensor.dtype), []).append(k)
        for members in kinds.values():
            flat = torch.cat([tensors[k].reshape(-1) for k in members])
            self.mean_(flat)
            parts = flat.split([tensors[k].numel() for k in members])
            for k, part in zip(members, parts, strict=True):
                means[k] = part.view(tensors[k].shape)
        return means

    def agree(self, array: np.ndarray, device: torch.device) -> np.ndarray:
        """The first rank's array."""
        if self.size == 1:
            return array
        tensor = torch.tensor(array, device=device)
        dist.broadcast(tensor, group=self.group, group_src=0)
        return tensor.cpu().numpy()


def refuse_sharded(params: list[Tensor]) -> None:
    """Raise for the parameters of FSDP or tensor parallelism: their Gramian would be partial."""
    for param in params:
        kinds = {kind.__name__ for kind in type(param).__mro__}
        if kinds & {"DTensor", "FlatParameter", "ShardedTensor"} or (
            getattr(param, "_fsdp_flattened", False) or getattr(param, "_is_flat_param", False)
        ):
            raise ValueError(
                "MinNormOptimizer does not support sharded parameters (FSDP, DTensor). Keep a "
                "whole copy of the model on each rank, with or without DistributedDataParallel."
            )
