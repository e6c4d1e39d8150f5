"""Checks of constructors' arguments."""

import math
from numbers import Integral, Real
from typing import Any


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse all but a whole number of at least ``least``."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name}={value!r}: give a whole number of at least {least}.")


def check_positive(name: str, value: Any) -> None:
    """Refuse all but a finite number above zero."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name}={value!r}: give a finite number above zero.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    """Refuse all but a number in the closed interval."""
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise ValueError(f"{name}={value!r}: give a number from {low:g} to {high:g}.")
