"""Dataclasses of NumPy arrays, in a form that ``torch.load(weights_only=True)`` reads."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def to_lists(record: Any) -> dict[str, Any]:
    """The fields as lists. Tensors would be moved and cast by whoever handles the state."""
    return {field.name: getattr(record, field.name).tolist() for field in fields(record)}


def from_lists(kind: type[T], state: dict[str, Any]) -> T:
    """The inverse of ``to_lists``."""
    return kind(**{name: np.array(value) for name, value in state.items()})


def restarted(record: Any, which: np.ndarray) -> Any:
    """A record with the entries of these objectives as in its class's ``empty``."""
    pairs = zip(vars(record.empty(len(which))).values(), vars(record).values(), strict=True)
    return type(record)(*(np.where(which, new, old) for new, old in pairs))
