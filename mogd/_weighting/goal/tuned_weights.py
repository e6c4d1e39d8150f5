"""Loss weights that are tuned on their logarithms: where they start, and how they move.

    weight_j = start_j * exp(log_factor_j) / peak_norm_j

With ``loss_weights``, ``start`` is those and the peak norms are left out. Otherwise ``start`` is
the gradient shares, and a peak norm is the largest that a loss's usual gradient norm has been. The
present norm would not do. A consistency or entropy loss has almost no gradient at first, and would
keep a huge weight. A main loss that falls to zero would take the other weights down with it.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mogd._gradient_stats.stats import GradientStats
from mogd._inputs.setting import Setting
from mogd._primitives.arrays import ArrayRecord, mask_of, per_objective, safe_divide
from mogd._primitives.ranks import Ranks
from mogd._weighting.base import CompletedStep
from mogd._weighting.combination import Combination
from mogd._weighting.goal.verdicts import Verdicts
from mogd._weighting.shares import ShareWeighting, sync_proportions

_DECAY = 0.9  # of RMSProp's mean square
MAX_LOG_RATIO = 5.0  # no share is lowered further below the largest, so that it can come back
_MAX_LOG_FACTOR = 20.0  # in a long run, a loss that always leads would otherwise overflow
_STANDARD_ERRORS = 2.0  # of evidence, before a weight leaves the one that the user gave


@dataclass
class TuningState(ArrayRecord):
    """What has been learned of each loss."""

    log_factors: np.ndarray = per_objective()
    peak_norms: np.ndarray = per_objective(np.nan)
    mean_squares: np.ndarray = per_objective()  # RMSProp's
    update_counts: np.ndarray = per_objective()
    evidence: np.ndarray = per_objective()  # the sum of RMSProp's steps: the dual average
    evidence_variances: np.ndarray = per_objective()  # that it would have if they were all noise


class StepRule(NamedTuple):
    """How far the weights move."""

    step_size: float  # the change of a logarithm for a typical benefit
    recency_weighted: bool  # whether update k of n has the weight k / n, or else 1


class TunedWeights(ShareWeighting):
    """The weights of a goal. A subclass calls `_update_log_weights` with each loss's benefit.

    A benefit is the negative hypergradient by the weight's logarithm, or a stand-in for that.

    Args:
        start: The ``loss_weights`` or the ``shares`` to start from.
        ranks: The ranks.
        normalize: Whether the gradients are divided by their peak norms, so that ``start`` is
            gradient shares. Otherwise it is loss weights, and the run begins as exactly that sum.
    """

    def __init__(self, start: Setting, ranks: Ranks, *, normalize: bool) -> None:
        super().__init__(start.objectives, ranks, normalize=normalize)
        self.start = start
        self.state = TuningState.initial(self.objectives.n)
        self.verdicts = Verdicts.initial(self.objectives.n)

    @property
    def is_at_given_weights(self) -> bool:
        """Whether the run started from the user's ``loss_weights``, and has exactly those now."""
        return not self.normalize and not self.state.log_factors.any()

    def weigh(self, stats: GradientStats, present: np.ndarray) -> Combination:
        """Return the combination with the present weights."""
        if self.normalize:
            return super().weigh(stats, present)
        loss_weights = self.start.array * np.exp(self.state.log_factors)
        return Combination.of_sum(loss_weights, present, self._free(present))

    def participants(
        self, stats: GradientStats, candidates: Set[int], nonzero_losses: Set[int]
    ) -> Set[int]:
        """Return the candidates that have a gradient, or all of them if no norm is needed."""
        if self.normalize:
            return super().participants(stats, candidates, nonzero_losses)
        return candidates

    def target_shares(self, stats: GradientStats) -> np.ndarray:
        """Return each loss's weight times its gradient's norm."""
        norms = stats.rms_norms
        if self.normalize:
            norms = norms / self._peak_norms(stats)
        return self.start.array * np.exp(self.state.log_factors) * norms

    def _peak_norms(self, stats: GradientStats) -> np.ndarray:
        """Return the peak norms with these statistics. A new loss starts level with the others."""
        state = self.state
        norms = stats.rms_norms
        peaks = np.fmax(state.peak_norms, norms)
        is_new = np.isnan(state.peak_norms)
        others = self._free(~is_new & (self.start.array > 0))
        if is_new.any() and others.any():
            peaks[is_new] /= (np.exp(state.log_factors) * norms / peaks)[others].mean()
        return peaks

    def _follow_norms(self, step: CompletedStep) -> None:
        """Raise the peak norms after a measurement.

        A norm on a new scale is no peak until the next measurement has confirmed it, so that one
        outlying batch does not lower a weight for good.
        """
        if not (step.measured_gradients and self.normalize):
            return
        peaks = self.state.peak_norms
        is_unconfirmed = mask_of(step.rescaled, len(peaks)) & ~np.isnan(peaks)
        is_known = (step.stats.counts > 0) & ~is_unconfirmed
        self.state.peak_norms = np.where(is_known, self._peak_norms(step.stats), peaks)

    def _update_log_weights(
        self,
        stats: GradientStats,
        benefits: np.ndarray,
        squares: np.ndarray,
        tuned: np.ndarray,
        rule: StepRule,
    ) -> np.ndarray:
        """Add a step of RMSProp to each loss's evidence, and set the logarithms from that.

        The user's own weights move only by the part of the evidence that chance cannot explain.
        This is regularised dual averaging (Xiao, 2010), around the start.

        Args:
            stats: The gradients' statistics.
            benefits: How much the goal would gain from a larger logarithm of each weight.
            squares: What enters RMSProp's mean square.
            tuned: A mask of the losses to update.
            rule: How far they move.

        Returns:
            The benefits over the roots of the mean squares.
        """
        state = self.state
        if not tuned.any():
            return np.zeros_like(benefits)
        state.update_counts = state.update_counts + tuned
        rates = tuned * (1 - _DECAY) / (1 - _DECAY ** np.maximum(state.update_counts, 1))
        state.mean_squares = state.mean_squares + rates * (squares - state.mean_squares)
        normalised = safe_divide(benefits * tuned, np.sqrt(state.mean_squares))

        memory = 1 - rule.recency_weighted * tuned / np.maximum(state.update_counts, 1)
        evidence = memory * state.evidence + rule.step_size * normalised
        state.evidence_variances = memory**2 * state.evidence_variances + tuned * rule.step_size**2
        proposed = evidence
        if not self.normalize:
            margins = _STANDARD_ERRORS * np.sqrt(state.evidence_variances)
            proposed = soft_threshold(evidence, margins)

        initial_shares = self.target_shares(stats) * np.exp(-state.log_factors)
        clipped = self._bounded(proposed, initial_shares, tuned)
        # Evidence does not pile up beyond a bound, so a weight can leave that at once.
        state.evidence = evidence + clipped - proposed
        state.log_factors = clipped - self._common_shift(clipped, initial_shares)
        return normalised

    def _bounded(
        self, proposed: np.ndarray, initial_shares: np.ndarray, tuned: np.ndarray
    ) -> np.ndarray:
        """Return the log factors as far as they are allowed.

        ``initial_shares`` is the shares that the losses would have with log factors of 0. One that
        is below the floor even then is not lowered, and is not raised to the floor either.
        """
        capped = np.minimum(proposed, _MAX_LOG_FACTOR)
        log_shares = np.log(np.where(tuned, initial_shares, 1.0))
        floors = (log_shares + capped)[tuned].max() - MAX_LOG_RATIO - log_shares
        return np.where(tuned, np.maximum(capped, np.minimum(floors, 0.0)), proposed)

    def _common_shift(self, log_factors: np.ndarray, initial_shares: np.ndarray) -> np.ndarray:
        """Return what keeps the tuned losses' total share, and so that of every other loss."""
        tuned = self._free(self.state.update_counts > 0)
        if not log_factors.any() or not initial_shares[tuned].any():
            return np.zeros_like(log_factors)
        return tuned * np.log(np.average(np.exp(log_factors[tuned]), weights=initial_shares[tuned]))

    def sync_settings(self, values: Mapping[int, float]) -> bool:
        """Match the start with the objectives."""
        return sync_proportions(self.start, self.constrained)

    def widen(self) -> None:
        """Make room for new objectives."""
        self.state = self.state.widened(self.objectives.n)
        self.verdicts = self.verdicts.widened(self.objectives.n)

    def diagnostics(self) -> dict[str, float]:
        """Return each loss's verdict."""
        pairs = zip(self.objectives.names, self.verdicts.signs().tolist(), strict=True)
        return {f"helps/{name}": float(sign) for name, sign in pairs}

    def state_dict(self) -> dict[str, Any]:
        """Return what has been learned."""
        return {"tuned_weights": self.state.state_dict(), "verdicts": self.verdicts.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore `state_dict`."""
        if saved := state.get("tuned_weights"):
            self.state = TuningState.from_state_dict(self.objectives.n, saved)
            self.verdicts = Verdicts.from_state_dict(self.objectives.n, state["verdicts"])


def soft_threshold(numbers: np.ndarray, margins: np.ndarray | float) -> np.ndarray:
    """Return each number moved toward zero by its margin, and no further."""
    return np.sign(numbers) * np.maximum(np.abs(numbers) - margins, 0.0)
