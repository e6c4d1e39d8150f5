"""The moving average of the Jacobian, as the host sees it: through its Gramian."""

from dataclasses import dataclass

import numpy as np

from mogd._measure import Measurement

_MEMORY = 50  # steps over which the agreement is averaged
_LEAST_SIGNAL = 0.2  # below it the estimate is mostly noise itself


@dataclass(frozen=True)
class Average:
    """The averages after some steps. ``updated`` makes a new one, so a skipped step is free."""

    gramian: np.ndarray
    heads: np.ndarray  # squared norm of each objective's gradient at its head
    counts: np.ndarray  # steps in which each objective had a gradient
    rates: np.ndarray  # the share that the latest gradient has in the average
    floors: np.ndarray  # squared norm of that share
    peaks: np.ndarray  # the largest squared norm so far
    powers: np.ndarray  # mean squared norm of one step's gradient
    agreement: np.ndarray  # mean cosine between a gradient and the average before it

    @classmethod
    def empty(cls, n: int) -> "Average":
        """Before the first step."""
        return cls(*[np.zeros((n, n)), *np.zeros((6, n)), np.ones(n)])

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
        powers = (1 - rates) * self.powers + rates * squares
        agreement = self.agreement
        if decay and not of_gramians:
            lengths = np.sqrt(self.gramian.diagonal()) * np.sqrt(squares)
            cosines = np.divide(new.cross.diagonal(), lengths, agreement.copy(), where=lengths > 0)
            agreement = agreement + (cosines - agreement) / np.clip(counts - 1, 1, _MEMORY)
        return Average(gramian, heads, counts, rates, rates**2 * squares, peaks, powers, agreement)

    def signal_squares(self, squares: np.ndarray) -> np.ndarray:
        """The part of the averages' squared norms that is not noise. All of it, for little noise.

        Noise lengthens an average, and would shrink its objective's part in every step. With
        signal s and noise v, an average has ``s + k v``, a gradient has ``s + v``, and their inner
        product is s. That ties the share p to their cosine c: ``k p² + c² (1 - k) p = c²``.
        """
        k, c = self.rates / (2 - self.rates), np.maximum(self.agreement, 1e-9)
        shares = 2 * c / (c * (1 - k) + np.sqrt((c * (1 - k)) ** 2 + 4 * k))
        # Gradients that swing to and fro leave a shorter average than noise would. They are not
        # small for that, so the length of pure noise is the floor.
        least = _LEAST_SIGNAL * np.maximum(squares, k * self.powers)
        return np.maximum(squares * np.minimum(shares / 0.9, 1.0), least)
