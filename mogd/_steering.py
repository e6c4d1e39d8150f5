"""All that decides a step's coefficients: min-norm weights, then what the values ask for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mogd._arrays import from_lists, restarted, to_lists
from mogd._average import Average
from mogd._guard import Guard, Record
from mogd._limits import Given, Limits
from mogd._losses import Objectives
from mogd._preference import checked_preference, checked_span, disproportions
from mogd._progress import Progress
from mogd._ranks import Ranks
from mogd._stall import WINDOW, Watch, report_stall
from mogd._weights import Plan, Weighting, make_plan, min_norm

_PREFERENCE_GAIN = 10.0  # a disproportion of 0.2 gives all the weight to one of two opposed losses
_NO_RATE = 1e-30  # stands in for a rate of zero, so that such steps count if there are no others


class Steering:
    """Makes plans, and learns from the objectives' values."""

    def __init__(
        self,
        objectives: Objectives,
        *,
        normalize: bool,
        spaced: bool,
        guard: bool | float,
        preference: Sequence[float] | None,
        span: Sequence[Sequence[float]] | None,
        limits: Given,
        solver: str,
        weighting: Weighting | None,
    ) -> None:
        if not (isinstance(guard, int | float | np.floating | np.bool_) and 0 <= guard < np.inf):
            raise ValueError(f"guard={guard!r}: give True, False or a strength above zero.")
        n, guarded = objectives.n, (guard or preference is not None) and weighting is None
        self.objectives, self.normalize = objectives, normalize
        self.solver, self.weighting = solver, weighting
        self.preference = None if preference is None else checked_preference(preference, n)
        self.span = None if span is None else checked_span(span, n)
        # The exact forms stay plain min-norm steps, and a preference has its own idea of shares.
        self.tempered = normalize and spaced and preference is None and weighting is None
        self.guard = Guard(n, float(guard or 1.0)) if guarded else None
        self.limits = Limits(objectives, limits)
        self.progress = Progress.empty(n)
        self.measured: bool | None = None  # whether values= has ever been given. None: unknown
        self.watch = Watch.empty(n)
        self._solved: tuple[Average, bytes, np.ndarray, Plan] | None = None

    @property
    def textbook(self) -> bool:
        """Whether a zero gradient takes all the weight, as in plain MGDA."""
        return not (self.normalize or self.guard or self.limits.limited.any())

    def plan(
        self, average: Average, present: np.ndarray, ranks: Ranks, device: torch.device
    ) -> Plan:
        """The coefficients of the present objectives. The QP is solved anew only on news."""
        limited, form = (
            self.limits.limited,
            {"normalize": self.normalize, "tempered": self.tempered},
        )
        key, solved = present.tobytes() + limited.tobytes(), self._solved
        if not (solved and solved[0] is average and solved[1] == key):
            weights = min_norm(
                average,
                present & ~limited,
                self._bonus(),
                normalize=self.normalize,
                solver=self.solver,
                weighting=self.weighting,
            )
            if self.weighting is not None:  # it may draw random numbers
                weights = ranks.mean_array(weights, device)
            if self.tempered and (self.watch.says < 1).any() and weights.any():
                weights = weights * self.watch.says
                weights /= weights.sum()
            plain = make_plan(average, present, weights, None, None, **form)
            solved = self._solved = average, key, weights, plain
        boosts = self.guard.record.boost if self.guard and self.guard.record.boost.any() else None
        multipliers = np.where(limited, self.limits.multipliers, np.nan) if limited.any() else None
        if boosts is None and multipliers is None:
            return solved[3]
        return make_plan(average, present, solved[2], boosts, multipliers, **form)

    def _bonus(self) -> np.ndarray | None:
        if not (self.guard and self.preference is not None):
            return None
        return _PREFERENCE_GAIN * self.guard.strength * self._disproportions()

    def _disproportions(self) -> np.ndarray:
        assert self.preference is not None
        known = (self.progress.counts > 0) & ~self.limits.limited
        return disproportions(self.preference, self.span, self.progress, known)

    def check(self, values: np.ndarray) -> None:
        """Refuse a first value that leaves a preference's default span, from it to 0, empty."""
        unusable = (self.progress.counts == 0) & (values <= 0) & ~self.limits.limited
        if self.preference is not None and self.span is None and unusable.any():
            j = int(unusable.argmax())
            raise ValueError(
                f"The first value of {self.objectives.label(j)} is {values[j]:g}, but without "
                "a span its best is taken to be 0. Give span=[(best, worst), ...]."
            )

    def note_source(self, has_values: bool) -> None:
        """Once values are given, the losses no longer stand in for them: their units may differ."""
        if has_values and self.measured is False:
            self.progress = Progress.empty(self.objectives.n)
            self.limits.restart()
            self.restart(np.ones(self.objectives.n, dtype=bool))
        self.measured = self.measured or has_values

    def restart(self, which: np.ndarray) -> None:
        """Forget how these objectives' values went with their gradients."""
        if self.guard:
            self.guard.restart(which)
        if self.preference is None:  # its gains count from the first value
            self.progress = restarted(self.progress, which)

    def update(
        self, values: np.ndarray, average: Average, plan: Plan, steps: int, lr: float
    ) -> None:
        """Take in the values of step number ``steps``. NaN is no news."""
        limited = self.limits.limited
        if limited.any():
            # At a rate near zero the multipliers drift, and say nothing of the prices.
            self.limits.update(values, plan.shared * max(lr, _NO_RATE))
        if not self.guard:
            return
        news, sizes = ~(np.isnan(values) | limited), self._sizes()
        self.progress = self.progress.updated(values, sizes)
        if self.preference is not None:
            self._solved, behind = None, self._disproportions()
            if news.any():
                self.guard.follow(
                    behind - behind[~limited].mean(), average, news, leeway=bool(limited.any())
                )
            return
        self.guard.hold(self.progress, sizes, average, news)
        if not (self.measured or limited.any()):
            self.watch.begin(self.progress, average)
            due = steps % WINDOW == 0
            if due and (j := self.watch.look(self.progress, average, plan.weights)) is not None:
                self._solved = None
                report_stall(self.objectives.label(j), gives_way=self.tempered)

    def _sizes(self) -> np.ndarray:
        return self.progress.sizes if self.span is None else self.span[:, 1] - self.span[:, 0]

    def state_dict(self) -> dict[str, Any]:
        """The limits, and all that was learned from values."""
        return {
            "measured": self.measured,
            "watch": to_lists(self.watch),
            "progress": to_lists(self.progress),
            "guard": self.guard and to_lists(self.guard.record),
            "limits": self.limits.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.measured, self._solved = state["measured"], None
        self.watch = from_lists(Watch, state["watch"])
        self.progress = from_lists(Progress, state["progress"])
        if self.guard:
            saved = state["guard"] or to_lists(Record.empty(self.objectives.n))
            self.guard.record = from_lists(Record, saved)
        self.limits.load_state_dict(state["limits"])
