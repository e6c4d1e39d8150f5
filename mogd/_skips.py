"""What the user hears about a batch that gave NaN or inf."""

import warnings

import numpy as np

from mogd._losses import Objectives
from mogd._measure import Measurement

MAX_SKIPS = 20


class SkippedStepWarning(RuntimeWarning):
    """A loss or a gradient was NaN or inf, so the step changed nothing."""


def report_skip(measurement: Measurement, objectives: Objectives, in_a_row: int) -> None:
    """Warn, or raise when the run is clearly not going to recover."""
    what, culprits = "loss", measurement.bad_losses
    if not culprits.any():
        what, culprits = "gradient", measurement.bad_gradients
    if not culprits.any():
        what, culprits = "combined gradient", measurement.trainable
    labels = " and ".join(objectives.label(int(j)) for j in np.flatnonzero(culprits))
    cause = f"The {what} of {labels} is not finite (NaN or inf)"
    if in_a_row >= MAX_SKIPS:
        raise RuntimeError(
            f"{cause}, and {in_a_row} steps in a row have been skipped. Check the data and that "
            "loss, or lower the learning rate."
        )
    warnings.warn(f"{cause}, so this step is skipped.", SkippedStepWarning, stacklevel=4)
