"""The processes that ``torchrun`` starts. With one process, each function is the identity."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from mogd_rl._errors import InputError, RunError

T = TypeVar("T")


@contextmanager
def joined() -> Iterator[None]:
    """Join the other processes, if ``torchrun`` started any."""
    starts = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if starts:
        dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")
    try:
        yield
    finally:
        if starts:
            dist.destroy_process_group()


def size() -> int:
    """The number of processes."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def index() -> int:
    """This process's rank. Rank 0 alone writes the run folder."""
    return dist.get_rank() if size() > 1 else 0


def total(array: np.ndarray) -> np.ndarray:
    """The sum over the processes."""
    return array if size() == 1 else _reduced(array, dist.ReduceOp.SUM)


def largest(array: np.ndarray) -> np.ndarray:
    """The maximum over the processes."""
    return array if size() == 1 else _reduced(array, dist.ReduceOp.MAX)


def _reduced(array: np.ndarray, operation: Any) -> np.ndarray:
    tensor = torch.tensor(array, dtype=torch.float64)
    dist.all_reduce(tensor, operation)
    return tensor.numpy()


def mean_tensors(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    """The mean of each tensor over the processes."""
    if size() == 1:
        return tensors
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    dist.all_reduce(flat)
    parts = (flat / size()).split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


def gather(item: T) -> list[T]:
    """Every process's item, in the order of the ranks."""
    if size() == 1:
        return [item]
    items: list[Any] = [None] * size()
    dist.all_gather_object(items, item)
    return items


def by_first(job: Callable[[], T]) -> T:
    """Run the job on rank 0. Every rank gets its result, or its error."""
    if size() == 1:
        return job()
    outcome: Any = None
    if index() == 0:
        try:
            outcome = job()
        except (InputError, RunError) as error:
            outcome = error
    outcome = gather(outcome)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
