"""A short stand-in for a long gradient, with nearly the same inner products (a CountSketch)."""

import hashlib
from functools import cache

import numpy as np
import torch
from torch import Tensor

WIDTH = 4096  # for each tensor. A cosine is then off by about 1 / 64, and less over many tensors
_CHUNK = 16 * WIDTH  # entries that get their signs at a time: few enough to stay in the cache
_SHIFT, _SHIFTS = 5063, 8192  # each chunk reads the table of signs from another place


def sketch(rows: Tensor) -> Tensor:
    """Fold the last dimension to `WIDTH` entries with random signs. A short one is kept whole."""
    if rows.shape[-1] <= WIDTH:
        return rows
    signs = _signs(rows.device)
    length = min(-(-rows.shape[-1] // WIDTH) * WIDTH, _CHUNK)
    total = rows.new_zeros(*rows.shape[:-1], length)
    for k, chunk in enumerate(rows.split(_CHUNK, -1)):
        start, size = k * _SHIFT % _SHIFTS, chunk.shape[-1]
        total[..., :size].addcmul_(chunk, signs[start : start + size])
    return total.unflatten(-1, (-1, WIDTH)).sum(-2)


@cache
def _signs(device: torch.device) -> Tensor:
    """Stored averages depend on these, so they come from a hash that no release will change."""
    digest = hashlib.shake_128(b"mogd").digest((_CHUNK + _SHIFTS) // 8)
    bits = np.unpackbits(np.frombuffer(digest, np.uint8))
    with torch.inference_mode(False):
        return torch.from_numpy(bits.astype(np.float32) * 2 - 1).to(device)
