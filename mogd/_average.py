"""The moving average of the Jacobian, as the host sees it: through its Gramian."""

from dataclasses import dataclass

import numpy as np

from mogd._measure import Measurement


@dataclass(frozen=True)
class Average:
    """The averages after some steps. ``updated`` makes a new one, so a skipped step is free."""

    gramian: np.ndarray
    heads: np.ndarray  # squared norm of each objective's gradient at its head
    counts: np.ndarray  # steps in which each objective had a gradient
    rates: np.ndarray  # the share that the latest gradient has in the average
    floors: np.ndarray  # squared norm of that share
    peaks: np.ndarray  # the largest squared norm so far

    @classmethod
    def empty(cls, n: int) -> "Average":
        """Before the first step."""
        return cls(np.zeros((n, n)), *np.zeros((5, n)))

    def updated(self, new: Measurement, decay: float, *, of_gramians: bool) -> "Average":
        """Take in a measurement. An objective without a gradient keeps its average.

        Gradients at the features belong to other samples in each batch and cannot be added, so
        there (``of_gramians``) the Gramians are averaged.
        """
        squares = new.gramian.diagonal()
        moved = squares + new.heads > 0
        counts = self.counts + moved
        # As in Adam, the early steps are not pulled toward zero.
        rates = np.where(moved, (1 - decay) / (1 - decay ** np.maximum(counts, 1)), 0.0)
        if decay == 0:
            rates = np.maximum(rates, new.trainable)
        keep, take = 1 - rates, rates
        if of_gramians:
            keep, take = np.sqrt(keep), np.sqrt(take)
        gramian = keep * keep[:, None] * self.gramian + take * take[:, None] * new.gramian
        if not of_gramians:
            cross = keep[:, None] * new.cross * take
            gramian += cross + cross.T
        np.fill_diagonal(gramian, np.maximum(gramian.diagonal(), 0.0))
        heads = (1 - rates) * self.heads + rates * new.heads
        peaks = np.maximum(self.peaks, gramian.diagonal() + heads)
        return Average(gramian, heads, counts, rates, rates**2 * squares, peaks)
