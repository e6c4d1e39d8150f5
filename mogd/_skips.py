"""What the user hears about a batch that gave NaN or inf."""

import warnings

import numpy as np

from mogd._batch import Batch
from mogd._losses import Objectives

MAX_SKIPS = 20


class SkippedStepWarning(RuntimeWarning):
    """A loss or a gradient was NaN or inf, so the step changed nothing."""


def report_skip(batch: Batch, objectives: Objectives, in_a_row: int) -> None:
    """Warn, or raise when the run is clearly not going to recover."""
    what, culprits = "loss", ~np.isfinite(batch.totals)
    if not culprits.any() and batch.measurement:
        what, culprits = "gradient", ~np.isfinite(batch.measurement.squares)
    if not culprits.any():
        what, culprits = "combined gradient", batch.live
    labels = " and ".join(objectives.label(int(j)) for j in np.flatnonzero(culprits))
    cause = f"The {what} of {labels} is not finite (NaN or inf)"
    if in_a_row >= MAX_SKIPS:
        raise RuntimeError(
            f"{cause}, and {in_a_row} steps in a row have been skipped. Check the data and that "
            "loss, or lower the learning rate."
        )
    warnings.warn(f"{cause}, so this step is skipped.", SkippedStepWarning, stacklevel=2)
