"""From the policy's numbers and choices to actions that lie in the environment's own space."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mogd_rl._envs.spaces import Description, Leaf, join, leaves

_MOST_LEVELS = 32  # an integer Box with more levels than this is drawn as a real, and rounded
_UNBOUNDED = 1e8  # a bound beyond this only stands for infinity


class Decoder:
    """Splits an action space into Gaussian numbers and categorical choices.

    Attributes:
        limits: For each number, the interval that covers its bounds: (-1, 1) if it has both.
        middle, half: A number x stands for ``middle + half * x``.
        choices: For each choice, how many options it has.
    """

    def __init__(self, space: Description) -> None:
        self.space, self.leaves = space, leaves(space)
        real = [leaf for leaf in self.leaves if not is_choice(leaf)]
        low = np.concatenate([[], *(leaf.low.ravel() for leaf in real)])
        high = np.concatenate([[], *(leaf.high.ravel() for leaf in real)])
        has_low, has_high = low > -_UNBOUNDED, high < _UNBOUNDED
        bounded = (has_low & has_high) | (high.clip(max=1e300) - low.clip(-1e300) < _UNBOUNDED)
        start, end = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
        self.half = (end - start) / 2
        self.middle = np.where(bounded, start + self.half, np.clip(0, low + 1, high - 1))
        self.limits = np.where(bounded, [[-1], [1]], np.stack([low, high]) - self.middle)
        self.choices = [int(n) for leaf in self.leaves if is_choice(leaf) for n in leaf.sizes]
        # Floats hold no integer above 2**53 exactly, and a cast must not wrap around.
        self._low, self._high = low, high
        if integers := [leaf.dtype.kind != "f" for leaf in real for _ in range(leaf.low.size)]:
            self._low = np.where(integers, low.clip(-(2.0**62)), low)
            self._high = np.where(integers, high.clip(max=2.0**62), high)

    def __call__(self, numbers: np.ndarray, choices: np.ndarray) -> Sequence[Any] | np.ndarray:
        """One action for each row."""
        if numbers.size:
            numbers = numbers * self.half + self.middle
            np.minimum(np.maximum(numbers, self._low, out=numbers), self._high, out=numbers)
        arrays, used = [], [0, 0]
        for leaf in self.leaves:
            chosen = is_choice(leaf)
            start, used[chosen] = used[chosen], used[chosen] + leaf.low.size
            array = (choices if chosen else numbers)[:, start : used[chosen]]
            array = array.reshape(len(array), *leaf.low.shape)
            if leaf.dtype.kind != "f":
                array = array + leaf.low if chosen else array.round()
            arrays.append(array.astype(leaf.dtype))
        if self.space["kind"] == "discrete" or (len(self.space.get("shape", ())) > 0):
            return arrays[0]
        return [join(self.space, iter(values)) for values in zip(*arrays, strict=True)]


def is_choice(leaf: Leaf) -> bool:
    """Whether each entry is drawn from a categorical, and not from a Gaussian."""
    return leaf.categorical or (leaf.dtype.kind != "f" and bool(leaf.sizes.max() <= _MOST_LEVELS))
