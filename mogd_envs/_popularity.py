"""Traces of file popularity: one row of shares for each slot."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mogd_envs._table import read_table


def synthetic_trace(n_files: int, n_slots: int, zipf: float, seed: int) -> np.ndarray:
    """Files of Zipf-distributed appeal, each of which rises and fades once."""
    rng = np.random.default_rng(seed)
    appeal = rng.permutation(np.arange(1.0, n_files + 1) ** -zipf)
    peak = rng.uniform(0, n_slots, n_files)
    width = rng.uniform(0.05 * n_slots, 0.15 * n_slots, n_files)
    trace = appeal / np.cosh((np.arange(n_slots)[:, None] - peak) / width)
    return trace / trace.sum(axis=1, keepdims=True)


def read_trace(source: ArrayLike | str | os.PathLike[str], horizon: int) -> np.ndarray:
    """A user's request counts, from an array, a ``.npy`` file or a CSV file."""
    try:
        counts = np.array(
            _read(Path(source)) if isinstance(source, str | os.PathLike) else source,
            dtype=np.float64,
        )
    except (OSError, EOFError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read popularity: {error}. It takes an array of counts, a CSV file, or a file "
            "that numpy.save wrote."
        ) from error
    if counts.ndim != 2 or len(counts) <= horizon or not counts.size:
        raise ValueError(
            f"popularity has shape {counts.shape}. Give (slots, files), with more slots than "
            f"horizon={horizon}."
        )
    if not (np.isfinite(counts).all() and (counts >= 0).all()):
        raise ValueError("popularity holds a negative or non-finite count. Give request counts.")
    totals = counts.sum(axis=1, keepdims=True)
    if not totals.all():
        raise ValueError(f"Slot {totals.argmin()} of popularity has no requests. Drop that row.")
    return counts / totals


def _read(path: Path) -> np.ndarray:
    with path.expanduser().open("rb") as file:
        is_array = file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    return np.load(path.expanduser()) if is_array else read_table(path.expanduser())
