"""The processes that ``torchrun`` starts. With one process, each function is the identity."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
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
        dist.init_process_group("gloo")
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


def _cpu_group() -> Any:
    """Only CPU tensors pass between ranks, and a group that the caller made may not take them."""
    return None if "gloo" in dist.get_backend_config() else _gloo_beside(dist.group.WORLD)


@lru_cache(maxsize=1)
def _gloo_beside(world: Any) -> Any:
    return dist.new_group(backend="gloo")


def largest(array: np.ndarray) -> np.ndarray:
    """The maximum over the processes."""
    if size() == 1:
        return array
    tensor = torch.tensor(array, dtype=torch.float64)
    dist.all_reduce(tensor, dist.ReduceOp.MAX, _cpu_group())
    return tensor.numpy()


def follow_first(tensor: torch.Tensor) -> None:
    """Overwrite the tensor with rank 0's."""
    if size() > 1:
        dist.broadcast(on_cpu := tensor.cpu(), 0, _cpu_group())
        tensor.copy_(on_cpu)


def gather(item: T) -> list[T]:
    """Every process's item, in the order of the ranks."""
    if size() == 1:
        return [item]
    items: list[Any] = [None] * size()
    dist.all_gather_object(items, item, _cpu_group())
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
