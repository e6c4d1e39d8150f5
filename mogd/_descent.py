"""One update, in order: losses, Jacobian, moving average, Gramian, weights, ``.grad``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogd import _grad_fields, _passes
from mogd._arrays import from_lists, to_lists
from mogd._average import Average
from mogd._guard import Guard, Progress
from mogd._jacobian import Jacobian
from mogd._losses import Objectives
from mogd._measure import Batch, Measurement, measure
from mogd._ranks import Ranks
from mogd._skips import report_skip
from mogd._weights import Plan, Weighting, make_plan

_MAX_HEAD_FACTOR = 100.0  # a head whose share of a weighted pass is smaller gets its own pass


@dataclass
class Pending:
    """A step between its first ``backward`` and ``step``. Dropping it leaves no trace."""

    batch: Batch
    measurement: Measurement | None = None
    average: Average | None = None
    plan: Plan | None = None
    deposit: _grad_fields.Deposit | None = None
    coefficients: tuple[np.ndarray, np.ndarray] | None = None  # of the deposit
    reported: bool = False

    def usable(self) -> bool:
        """Whether there is a finite gradient to step along."""
        new = self.measurement
        return bool(new and new.finite and new.trainable.any())


@dataclass
class Call:
    """The arguments of one ``backward``."""

    params: list[Tensor]
    trainable: dict[int, Tensor]
    losses: dict[int, Tensor]  # those that have a graph
    retain: bool


class Descent:
    """All that ``MinNormOptimizer`` remembers. Wrappers such as Lightning's share this object."""

    def __init__(
        self,
        n: int,
        *,
        averaging: float,
        normalize: bool,
        guard: Guard | None,
        solver: str,
        weighting: Weighting | None,
        refresh_every: int,
        ranks: Ranks,
    ) -> None:
        self.n, self.averaging, self.normalize, self.guard = n, averaging, normalize, guard
        self.solver, self.weighting, self.refresh_every = solver, weighting, refresh_every
        self.ranks = ranks
        self.objectives = Objectives(n)
        self.jacobian = Jacobian(n)
        self.average = Average.empty(n)
        self.plan: Plan | None = None
        self.pending: Pending | None = None
        self.steps = self.skips = 0
        self.at_features = False
        self.reentrant: bool | None = None

    def backward(
        self,
        params: list[Tensor],
        losses: list[Tensor | None],
        values: list[Tensor | float] | None,
        features: list[Tensor] | None,
        scale: Tensor | None,
        retain: bool,
    ) -> None:
        """Add these losses to the pending step, and put its direction in ``.grad``."""
        call = Call(
            params,
            {i: param for i, param in enumerate(params) if param.requires_grad},
            {j: x for j, x in enumerate(losses) if x is not None and x.requires_grad},
            retain,
        )
        pending = self._reopen(params, at_features=features is not None)
        batch = pending.batch
        batch.losses += [(j, x.detach()) for j, x in enumerate(losses) if x is not None]
        batch.trainable.update(call.losses)
        batch.scale = scale
        if values is not None:
            batch.values = [*(batch.values or ()), *enumerate(values)]
        if self.reentrant is None and call.losses:
            self.reentrant = _passes.has_reentrant_checkpoint(call.losses.values())

        if features is not None:
            self._through_features(pending, call, features)
        elif self.steps % self.refresh_every and (plan := self._standing_plan(pending, call)):
            self._in_one_pass(pending, call, plan)
        else:
            self._objective_by_objective(pending, call)
        self._deposit(pending, params)

    def commit(self) -> None:
        """Let the pending step into the averages."""
        pending = self.pending
        assert pending and pending.measurement and pending.average and pending.plan
        if pending.batch.has_rows and self.averaging and not self.at_features:
            for block in self.jacobian.blocks:
                block.blend(pending.average.rates, pending.measurement.factors)
        if self.guard:
            self.guard.update(
                pending.measurement.values, pending.plan.weights[pending.plan.present]
            )
        self.average, self.plan = pending.average, pending.plan
        self.steps, self.skips = self.steps + 1, 0
        self.discard()

    def discard(self) -> None:
        """Forget the pending step."""
        if self.pending:
            self.pending = None
            self.jacobian.clear()

    def _reopen(self, params: list[Tensor], *, at_features: bool) -> Pending:
        """The pending step, with its direction taken out of ``.grad`` to be weighed anew."""
        pending = self.pending
        if pending and (pending.deposit is None or pending.deposit.erased()):
            self.discard()
        elif pending and pending.coefficients:
            if at_features != self.at_features:
                raise ValueError("Pass features= to every backward call of a step, or to none.")
            direction = self.jacobian.direction(*pending.coefficients)
            _grad_fields.add(direction, self.jacobian, params, -1)
            pending.deposit = None
            return pending
        if at_features != self.at_features:  # the two kinds of gradient have other sizes
            self.at_features, self.plan = at_features, None
            self.jacobian, self.average = Jacobian(self.n), Average.empty(self.n)
        self.jacobian.clear()
        self.pending = Pending(Batch(self.n))
        return self.pending

    def _objective_by_objective(self, pending: Pending, call: Call) -> None:
        for k, (j, loss) in enumerate(call.losses.items(), 1):
            retain = call.retain or k < len(call.losses)
            seed = _seed(loss, pending.batch.scale)
            self.jacobian.add(j, self._gradients([loss], [seed], call.trainable, retain))
        pending.batch.has_rows = True
        self._measure(pending, call.params)
        self._replan(pending, call.params)

    def _in_one_pass(self, pending: Pending, call: Call, plan: Plan) -> None:
        """One pass of the weighted sum, whose head gradients are then scaled back."""
        shared, owners, scale = plan.shared, self.jacobian.owners, pending.batch.scale
        inputs = dict(call.trainable)
        for j, loss in call.losses.items():
            if plan.heads[j] > _MAX_HEAD_FACTOR * abs(shared[j]):
                head = {i: inputs.pop(i) for i, o in owners.items() if o == j and i in inputs}
                self.jacobian.add(j, self._gradients([loss], [_seed(loss, scale)], head, True))
        seeds = [_seed(loss, scale, shared[j]) for j, loss in call.losses.items()]
        grads = self._gradients(list(call.losses.values()), seeds, inputs, call.retain)
        for i, j in owners.items():
            if i in grads and j in call.losses:
                grads[i] = grads[i] * (plan.heads[j] / shared[j])
        self.jacobian.add_combined(grads)
        pending.batch.has_combined, pending.plan = True, plan
        self._measure(pending, call.params)

    def _through_features(self, pending: Pending, call: Call, features: list[Tensor]) -> None:
        """One pass through each head, and one through the trunk."""
        batch = pending.batch
        positions = {id(param): i for i, param in call.trainable.items()}
        rows = [feature.new_zeros(self.n, *feature.shape) for feature in features]
        used = set()
        for j, loss in call.losses.items():
            at_features, at_head = _passes.head_gradients(
                loss, _seed(loss, batch.scale), features, call.trainable, positions
            )
            self.jacobian.add(j, at_head)
            for k, grad in enumerate(at_features):
                if grad is not None:
                    rows[k][j] = grad
                    used.add(k)
        if features and call.losses and not used:
            raise ValueError("No loss depends on features. Pass the tensor that the heads read.")
        for k in used:
            batch.add_features(rows[k])
        batch.has_rows = True

        if plan := self._standing_plan(pending, call):
            pending.plan = plan
        else:
            self._measure(pending, call.params)
            self._replan(pending, call.params)
        if pending.plan:
            shared = pending.plan.shared
            seeds = [_weighted(rows[k], shared) for k in used]
            outputs = [features[k] for k in used]
            self.jacobian.add_combined(self._gradients(outputs, seeds, call.trainable, call.retain))
        batch.has_combined = True
        self._measure(pending, call.params)

    def _gradients(
        self, outputs: list[Tensor], seeds: list[Any], inputs: dict[int, Tensor], retain: bool
    ) -> _passes.Gradients:
        return _passes.gradients(
            outputs, seeds, inputs, retain=retain, reentrant=bool(self.reentrant)
        )

    def _measure(self, pending: Pending, params: list[Tensor]) -> None:
        with torch.no_grad(), np.errstate(invalid="ignore", over="ignore"):
            new = pending.measurement = measure(pending.batch, self.jacobian, params, self.ranks)
        pending.average = self.average
        if new.finite and pending.batch.has_rows:
            pending.average = self.average.updated(
                new, self.averaging, of_gramians=self.at_features
            )

    def _replan(self, pending: Pending, params: list[Tensor]) -> None:
        """Weigh by an average that includes the pending step."""
        new = pending.measurement
        assert new and pending.average
        pending.plan = None
        if new.finite:
            present = new.trainable
            if self.normalize or self.guard:  # textbook MGDA stops at a zero gradient
                present = present & (new.gramian.diagonal() + new.heads > 0)
            pending.plan = self._plan(pending.average, present, params)

    def _standing_plan(self, pending: Pending, call: Call) -> Plan | None:
        """Weights that do not wait for this call's gradients, if there are any."""
        present = np.full(self.n, self.ranks.size > 1)  # other ranks may have other losses
        present[list(call.losses)] = True
        due = self.steps % self.refresh_every == 0
        for plan in (pending.plan, None if due else self.plan):
            if plan and (plan.present == present).all():
                return plan
        if (due and not self.averaging) or not self.average.counts[present].all():
            return None
        return self._plan(self.average, present, call.params)

    def _plan(self, average: Average, present: np.ndarray, params: list[Tensor]) -> Plan:
        plan = make_plan(
            average,
            present,
            self.guard.bonus() if self.guard else None,
            normalize=self.normalize,
            solver=self.solver,
            weighting=self.weighting,
        )
        if self.weighting is None:
            return plan
        # A weighting may draw random numbers.
        return replace(plan, weights=self.ranks.agree(plan.weights, params[0].device))

    def _deposit(self, pending: Pending, params: list[Tensor]) -> None:
        new, plan = pending.measurement, pending.plan
        assert new
        if new.given.any() and not self.jacobian.reached and not self.steps:
            raise RuntimeError(
                "No loss has a gradient at the optimizer's parameters. Build the optimizer from "
                "the model that computes the losses, and avoid .item(), .detach() and no_grad()."
            )
        if self.guard and (unusable := self.guard.unusable(new.values)).any():
            j = int(unusable.argmax())
            raise ValueError(
                f"The first value of {self.objectives.label(j)} is {new.values[j]:g}, but without "
                "a span its best is taken to be 0. Give span=[(best, worst), ...]."
            )
        if plan and new.finite:
            # A GradScaler expects its scale in .grad.
            factors = new.factors * new.scale
            pending.coefficients = plan.shared * factors, plan.heads * factors
        else:
            pending.coefficients = np.full(self.n, np.nan), np.full(self.n, np.nan)
        direction = self.jacobian.direction(*pending.coefficients)
        self.jacobian.release_combined(direction)
        pending.batch.bad_combined = new.bad_combined
        if not new.finite:  # as after a plain backward pass, and a GradScaler looks for it
            direction = {i: torch.full_like(params[i], torch.nan) for i in self.jacobian.reached}
        pending.deposit = _grad_fields.Deposit(direction, self.jacobian, params)

        # Gradients that overflow are how a GradScaler finds its scale.
        expected = pending.batch.scale is not None and not new.bad_losses.any()
        if not (new.finite or expected or pending.reported):
            pending.reported, self.skips = True, self.skips + 1
            report_skip(new, self.objectives, self.skips)

    def state_dict(self) -> dict[str, Any]:
        """The committed state, in types that ``weights_only=True`` reads."""
        return {
            "n_objectives": self.n,
            "names": self.objectives.keys,
            "steps": self.steps,
            "at_features": self.at_features,
            "jacobian": self.jacobian.state_dict(),
            "average": to_lists(self.average),
            "plan": self.plan and to_lists(self.plan),
            "progress": self.guard and to_lists(self.guard.progress),
        }

    def load_state_dict(self, state: dict[str, Any], jacobian: Jacobian) -> None:
        """Restore ``state_dict``, whose Jacobian the caller has already read."""
        self.pending, self.jacobian, self.skips = None, jacobian, 0
        self.objectives.keys = state["names"] and list(state["names"])
        self.steps, self.at_features = state["steps"], state["at_features"]
        self.average = from_lists(Average, state["average"])
        self.plan = state["plan"] and from_lists(Plan, state["plan"])
        if self.guard:
            saved = state["progress"]
            self.guard.progress = from_lists(Progress, saved) if saved else Progress.empty(self.n)


def _seed(loss: Tensor, scale: Tensor | None, factor: float = 1.0) -> Tensor | None:
    """The gradient that a pass starts from. None is 1."""
    if scale is not None:
        return (scale * factor).to(loss)
    return None if factor == 1 else loss.new_full((), factor)


def _weighted(rows: Tensor, coefficients: np.ndarray) -> Tensor:
    wide = rows.to(torch.promote_types(rows.dtype, torch.float32))
    return (wide.new_tensor(coefficients) @ wide.flatten(1)).view(rows.shape[1:]).to(rows.dtype)
