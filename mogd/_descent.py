"""One update, in order: read the losses, measure if it is due, weigh, and pass backward."""

import math
import warnings

import numpy as np
from torch import Tensor

from mogd import _grad_fields, _passes
from mogd._average import Average
from mogd._batch import Batch, tally
from mogd._call import Call
from mogd._ranks import Ranks
from mogd._skips import report_skip
from mogd._steering import Steering
from mogd._tensors import Model
from mogd._tracker import Tracker
from mogd._weights import Plan
from mogd._wrappers import Wrappers

Values = list[Tensor | float] | None

_SMALL = 2**22  # entries of a Jacobian that the defaults may hold whole, for one step


class Descent:
    """All that ``MinNormOptimizer`` remembers. Wrappers such as Lightning's share this object.

    Only `commit` learns, so a step that is dropped or skipped leaves no trace.
    """

    def __init__(self, tracker: Tracker, steering: Steering, ranks: Ranks) -> None:
        self.tracker, self.steering, self.ranks, self.wrappers = (
            tracker,
            steering,
            ranks,
            Wrappers(),
        )
        self.steps = self.skips = 0
        self.plan: Plan | None = None  # of the last step
        self.pending: Batch | None = None
        self.preview: tuple[Average, Plan] | None = None  # of the latest call
        self.upstream: Tensor | None = None  # the gradient that last reached a combined loss

    def combine(self, call: Call, values: Values) -> Tensor:
        """The scalar whose backward pass adds the direction to ``.grad``, and joins the step."""
        batch = self._open(call, values, adds_up=False)
        if batch.passes.any():
            upstream = 1.0 if self.upstream is None else float(self.upstream)
            self.tracker.gather(call, batch, upstream, retain=True)
        self._weigh(batch, call)
        if not np.isfinite(batch.totals).all():
            self._report(batch)
        waiting, params = [batch], call.params

        def on_arrival(grad: Tensor) -> None:
            self.upstream = grad.detach()
            if self.pending and self.ranks.size == 1 and not _grad_fields.any_set(params.values()):
                self.pending = None  # model.zero_grad() has come since combine
            if waiting:
                self._join(waiting.pop())
            if self.ranks.size > 1:
                _passes.after_the_pass(lambda: self._send(params, ddp=True))

        return call.weighted(batch.plan, batch.shares, self.tracker.columns.owners, on_arrival)

    def backward(self, call: Call, values: Values, scale: float | None, retain: bool) -> None:
        """`combine` and its pass. Calls whose gradients are held whole are weighed as one."""
        batch, tracker = self._open(call, values, adds_up=True), self.tracker
        batch.scale, earlier, exact = scale or 1.0, self.pending, tracker.schedule.every is not None
        if earlier:
            batch.reweighs = earlier.reweighs
        elif batch.waits and not tracker.at_features:
            size = tracker.n * sum(param.numel() for param in call.params.values())
            batch.reweighs = exact or (batch.plain and size <= _SMALL)
        # A whole Jacobian gives the direction without a further pass.
        from_rows = batch.reweighs and bool(
            earlier or (exact and batch.plain) or not self.wrappers.syncing
        )
        if batch.passes.any():
            tracker.gather(call, batch, batch.scale, retain=retain or not from_rows)

        if from_rows:
            if earlier and earlier.version is not None:
                self._deposit(earlier, call, -1)
            batch = self._join(batch)
            batch.version, batch.unsent = None, True
            if self.wrappers.syncing:
                self._settle(batch, call)
        else:
            self._weigh(batch, call)
            total = call.weighted(batch.plan, batch.shares, tracker.columns.owners, None)
            call.push(total, batch.scale, retain=retain)
            batch = self._join(batch)
            if self.ranks.size > 1:
                self._send(call.params, ddp=False)
            batch.version = _grad_fields.version(call.params.values())
        if not batch.unsent:
            self._inspect(batch, call, scaled=scale is not None)

    def ready(self, model: Model) -> bool:
        """Finish the pending step's gradient, and say whether to step along it."""
        batch = self.pending
        assert batch
        if batch.unsent and batch.reweighs:
            self._settle(batch, model)
        elif batch.unsent:
            _grad_fields.average(list(model.params.values()), self.ranks)
        if not batch.finite:
            self._inspect(batch, model, scaled=False)
        batch.approved = bool(batch.finite and batch.live.any())
        if batch.approved:
            self.tracker.measure(batch, model, self.ranks)
            # A spike is looked at again, since the script may have clipped it.
            if batch.norm > (most := self.tracker.schedule.largest_norm()):
                _grad_fields.shrink(model.params.values(), most / max(self._norm(model), most))
        return batch.approved

    def commit(self, lr: float) -> None:
        """Learn from the pending step, which was taken at this rate."""
        batch, steering = self.pending, self.steering
        assert batch and batch.plan
        self.tracker.learn(batch, self.steps)
        self.plan, self.steps, self.skips = batch.plan.among(batch.live), self.steps + 1, 0
        self.discard()
        if batch.restarts is not None and batch.restarts.any():
            steering.restart(batch.restarts)
        steering.note_source(batch.has_values)
        values = batch.values(measured=bool(steering.measured))
        steering.update(values, self.tracker.average, batch.plan, self.steps, lr)

    def discard(self) -> None:
        """Forget the pending step."""
        self.pending = self.preview = None

    def notice_step(self, *_: object) -> None:
        """A hook on the base optimizer's step, which is easily called in place of ours."""
        if self.pending and not self.pending.approved:
            warnings.warn(
                "The wrapped optimizer was stepped directly, so MinNormOptimizer learns nothing, "
                "and its limits do not act. Call step() on the MinNormOptimizer, and hand that "
                "to your trainer.",
                stacklevel=4,
            )

    def _open(self, call: Call, values: Values, *, adds_up: bool) -> Batch:
        """The call's numbers over all ranks, and the passes that they ask for."""
        tracker, steering = self.tracker, self.steering
        follows = bool(self.pending and self.pending.survives(call.params.values()))
        flags = follows, adds_up and not call.plain
        rows = tally(tracker.n, call.numbers, list(call.losses), values, flags, call.device)
        batch = Batch.of(self.ranks.mean_array(rows, call.device), adds_up=adds_up)
        if not batch.follows:
            self.pending = None
            if tracker.follow(call):
                steering.restart(np.ones(tracker.n, dtype=bool))
        elif tracker.at_features != (call.features is not None):
            raise ValueError("Pass features= to every call of a step, or to none.")
        steering.limits.refresh()
        if steering.preference is not None:
            steering.check(batch.values(measured=steering.measured or batch.has_values))
        tracker.mark(batch, self.pending, urgent=self.skips > 1)  # repeated skips want a culprit
        return batch

    def _weigh(self, batch: Batch, model: Model) -> None:
        """Give the batch its plan, or none if a loss or a gradient is not finite."""
        earlier, average, batch.plan = self.pending, None, None
        if batch.waits:
            self.tracker.measure(batch, model, self.ranks)
            average = batch.average
        elif np.isfinite(batch.totals).all():
            average = self.tracker.known(earlier)
        if average is None:
            return
        live = batch.live | earlier.live if earlier else batch.live
        present = live | self.tracker.schedule.recent(self.steps)
        if not self.steering.textbook:
            # A loss that had no gradient is back when it is not zero, as a hinge may be.
            back = False if batch.waits else batch.totals != 0
            present &= (average.counts > 0) & (~average.silent | back)
        plan = self.steering.plan(average, present, self.ranks, model.device)
        batch.plan = plan.eased(self.steps) if self.steering.tempered else plan
        self.preview = average, batch.plan.among(live)

    def _join(self, batch: Batch) -> Batch:
        self.pending = self.pending.merged(batch) if self.pending else batch
        return self.pending

    def _settle(self, batch: Batch, model: Model) -> None:
        """Weigh the whole Jacobian of the calls so far, and put its direction in ``.grad``."""
        self._weigh(batch, model)
        self._deposit(batch, model, 1)
        batch.version, batch.unsent = _grad_fields.version(model.params.values()), False
        batch.finite = batch.plan is not None

    def _deposit(self, batch: Batch, model: Model, sign: int) -> None:
        assert batch.jacobian
        plan, tracker = batch.plan, self.tracker
        factors = np.array([plan.shared, plan.heads]) if plan else np.full((2, tracker.n), np.nan)
        shared, heads = sign * batch.scale * factors
        direction = batch.jacobian.direction(shared, heads, tracker.columns.owners, model.params)
        _grad_fields.add(direction, model.params, fresh=True)

    def _send(self, params: dict[int, Tensor], *, ddp: bool) -> None:
        """Average what no wrapper has, unless DDP's ``no_sync()`` puts that off."""
        own = self.wrappers.unwrapped(params, ddp=ddp)
        if self.pending:
            self.pending.unsent = bool(own) and not self.wrappers.syncing
        if self.wrappers.syncing:
            _grad_fields.average(own, self.ranks)

    def _inspect(self, batch: Batch, model: Model, *, scaled: bool) -> None:
        """Find out whether the step can be taken, and report it if not."""
        later = self.wrappers.sharded or (self.tracker.at_features and batch.live.any())
        if batch.calls.any() and not (
            self.steps or later or _grad_fields.any_set(model.params.values())
        ):
            raise RuntimeError(
                "No loss has a gradient at the optimizer's parameters. Build the optimizer from "
                "the model that computes the losses, and avoid .item(), .detach() and no_grad()."
            )
        sane = bool(np.isfinite(batch.totals).all())
        if batch.finite is None:
            batch.norm = self._norm(model) / batch.scale
            batch.finite = sane and batch.plan is not None and math.isfinite(batch.norm)
        # Gradients that overflow are how a GradScaler finds its scale.
        if not (batch.finite or (scaled and sane)):
            self.tracker.measure(batch, model, self.ranks)  # to name the culprit
            self._report(batch)

    def _norm(self, model: Model) -> float:
        return _grad_fields.norm(model, self.ranks if self.wrappers.sharded else None)

    def _report(self, batch: Batch) -> None:
        if not (batch.reported or (self.pending and self.pending.reported)):
            self.skips, batch.reported = self.skips + 1, True
            report_skip(batch, self.steering.objectives, self.skips)
