"""One update, in order: read the losses, measure if it is due, weigh, and pass backward."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from mogd import _grad_fields, _passes
from mogd._average import Average
from mogd._batch import Batch, tally
from mogd._call import Call
from mogd._columns import Columns
from mogd._graph import TORCHS_OWN
from mogd._ranks import Ranks
from mogd._schedule import Schedule
from mogd._skips import report_skip
from mogd._steering import Steering
from mogd._tensors import Model
from mogd._weights import Plan
from mogd._wrappers import Wrappers

Values = list[Tensor | float] | None

_SMALL = 2**22  # entries of a Jacobian that the defaults may hold whole, for one step


class Descent:
    """All that ``MinNormOptimizer`` remembers. Wrappers such as Lightning's share this object.

    Only `commit` learns, so a step that is dropped or skipped leaves no trace.
    """

    def __init__(
        self, steering: Steering, averaging: float, refresh_every: int | None, ranks: Ranks
    ) -> None:
        self.n = n = steering.objectives.n
        self.steering, self.averaging, self.ranks = steering, averaging, ranks
        self.schedule, self.wrappers = Schedule(n, refresh_every), Wrappers()
        self.columns, self.average = self.new_columns(), Average.empty(n)
        self.steps = self.skips = 0
        self.at_features = False
        self.trainable: list[int] | None = None  # the parameters that the averages are of
        self.trusted = set(TORCHS_OWN)  # autograd.Functions that can take several passes
        self.plan: Plan | None = None  # of the last step
        self.pending: Batch | None = None
        self.preview: tuple[Average, Plan] | None = None  # of the latest call
        self.upstream: Tensor | None = None  # the gradient that last reached a combined loss

    def new_columns(self) -> Columns:
        """Cosines survive a sketch. Raw Gramians are often near singular, and are kept exact."""
        return Columns(self.n, sketched=self.steering.normalize and self.averaging > 0)

    def combine(self, call: Call, values: Values) -> Tensor:
        """The scalar whose backward pass adds the direction to ``.grad``, and joins the step."""
        batch, at_once = self._open(call, values, adds_up=False)
        if batch.passes.any():
            upstream = 1.0 if self.upstream is None else float(self.upstream)
            self._take_jacobian(call, batch, upstream, retain=True)
        self._weigh(batch, call, at_once=at_once)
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
                _passes.after_the_pass(
                    lambda: self._send(self.wrappers.unwrapped(params, ddp=True))
                )

        return call.weighted(
            batch.plan, batch.shares, self.columns.owners, on_arrival, wakes_ddp=True
        )

    def backward(self, call: Call, values: Values, scale: float | None, retain: bool) -> None:
        """`combine` and its pass. Calls whose gradients are held whole are weighed as one."""
        batch, at_once = self._open(call, values, adds_up=True)
        batch.scale, earlier, exact = scale or 1.0, self.pending, self.schedule.every is not None
        if earlier:
            batch.reweighs = earlier.reweighs
        elif at_once and not self.at_features:
            size = self.n * sum(param.numel() for param in call.params.values())
            batch.reweighs = exact or (batch.plain and size <= _SMALL)
        # A whole Jacobian gives the direction without a further pass.
        from_rows = batch.reweighs and bool(
            earlier or (exact and batch.plain) or not self.wrappers.syncing
        )
        if batch.passes.any():
            self._take_jacobian(call, batch, batch.scale, retain=retain or not from_rows)

        if from_rows:
            if earlier and earlier.version is not None:
                self._deposit(earlier, call.params, -1)
            batch = self._join(batch)
            batch.version, batch.unsent = None, True
            if self.wrappers.syncing:
                self._settle(batch, call)
        else:
            self._weigh(batch, call, at_once=at_once)
            total = call.weighted(
                batch.plan, batch.shares, self.columns.owners, None, wakes_ddp=False
            )
            call.push(total, batch.scale, retain=retain)
            batch = self._join(batch)
            if self.ranks.size > 1:
                self._send(self.wrappers.unwrapped(call.params, ddp=False))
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
        if batch.finite and batch.jacobian and not batch.measurement:
            self._measure(batch, model)
        # Looked at again, since the script may have clipped the gradient.
        if batch.finite and batch.norm > (most := self.schedule.largest_norm()):
            _grad_fields.shrink(model.params.values(), most / max(self._norm(model), most))
        batch.approved = bool(batch.finite and batch.live.any())
        return batch.approved

    def notice_step(self, *_: object) -> None:
        """A hook on the base optimizer's step, which is easily called in place of ours."""
        if self.pending and not self.pending.approved:
            warnings.warn(
                "The wrapped optimizer was stepped directly, so MinNormOptimizer learns nothing, "
                "and its limits do not act. Call step() on the MinNormOptimizer, and hand that "
                "to your trainer.",
                stacklevel=4,
            )

    def commit(self, lr: float) -> None:
        """Learn from the pending step, which was taken at this rate."""
        batch, steering = self.pending, self.steering
        assert batch and batch.plan
        new, taken = batch.measurement, np.zeros(self.n, dtype=bool)
        if new and batch.average:
            if (restart := self._restarts(batch)).any():
                steering.restart(restart)
            self.average, taken = batch.average, new.taken
            if self.averaging:
                self.columns.blend(new, self.average.rates)
        self.schedule.advance(self.steps, batch.means, batch.live, taken, batch.norm)
        self.plan = batch.plan.among(batch.live)
        self.steps, self.skips = self.steps + 1, 0
        self.discard()
        steering.note_source(batch.has_values)
        values = batch.values(measured=bool(steering.measured))
        steering.update(values, self.average, batch.plan, self.steps, lr)

    def discard(self) -> None:
        """Forget the pending step."""
        self.pending = self.preview = None

    def _open(self, call: Call, values: Values, *, adds_up: bool) -> tuple[Batch, bool]:
        """The call's batch, and whether its weights wait for its own gradients."""
        flags = self._survives(call), adds_up and not call.plain
        rows = tally(self.n, call.numbers, list(call.losses), values, flags, call.device)
        rows = self.ranks.mean_array(rows, call.device)
        batch = Batch.of(rows, adds_up=adds_up)
        if not batch.follows:
            self.pending = None
        self._follow_the_model(call)
        steering, schedule, earlier = self.steering, self.schedule, self.pending
        steering.limits.refresh()
        if steering.preference is not None:
            steering.check(batch.values(measured=steering.measured or batch.has_values))

        average = (earlier and earlier.average) or self.average
        batch.jumped = batch.live & schedule.jumped(batch.totals)
        due = self.skips > 1 or (batch.live & schedule.clock.due).any()  # skips want a culprit
        unknown = batch.live & (average.counts == 0) & (due | ~average.silent)
        news = unknown | (batch.jumped & ~earlier.jumped if earlier else batch.jumped)
        # Weights of earlier steps are the same for each call of this one, and free of its noise.
        standing = schedule.every is None or (self.at_features and self.averaging > 0)
        at_once = bool(news.any() or (due and not standing) or (earlier and earlier.reweighs))
        if due or at_once:
            batch.passes = batch.live * 1.0
        return batch, at_once

    def _survives(self, call: Call) -> bool:
        """Whether a step is pending, and ``model.zero_grad()`` or the like has not come since."""
        batch, params = self.pending, call.params.values()
        if batch is None or batch.version is None or not batch.live.any():
            return batch is not None
        untouched = _grad_fields.any_set(params) and batch.version == _grad_fields.version(params)
        return untouched or _grad_fields.any_nonzero(params)

    def _follow_the_model(self, call: Call) -> None:
        """Start the averages afresh when they would be of other gradients."""
        at_features, trainable = call.features is not None, list(call.params)
        if at_features != self.at_features:
            if self.pending:
                raise ValueError("Pass features= to every call of a step, or to none.")
            self.at_features, self.columns = at_features, self.new_columns()
        elif self.trainable in (None, trainable) or self.pending:
            self.trainable = self.trainable or trainable
            return
        self.trainable, self.average, self.columns.averages = trainable, Average.empty(self.n), {}
        self.steering.restart(np.ones(self.n, dtype=bool))

    def _take_jacobian(self, call: Call, batch: Batch, upstream: float, retain: bool) -> None:
        seeds = np.ones(self.n)
        if upstream > 1:  # a GradScaler's: half precision needs gradients of the usual size
            lengths = np.sqrt(self.average.powers + self.average.heads)
            lengths = np.where(lengths > 0, lengths, np.abs(batch.totals))
            usable = self.steering.normalize & np.isfinite(lengths) & (lengths > 0)
            seeds = 2 ** np.floor(np.log2(upstream / self.n / np.where(usable, lengths, 1.0)))
        if retain:
            call.check_repeatable(self.trusted)
        whole = batch.reweighs or not self.columns.sketched or self.schedule.every == 1
        batch.jacobian = call.jacobian(seeds, batch.shares, whole=whole, retain=retain)

    def _measure(self, batch: Batch, model: Model) -> None:
        assert batch.jacobian
        with torch.no_grad():
            new = batch.measurement = self.columns.measure(
                batch.jacobian, batch.factors, model, self.ranks, at_features=self.at_features
            )
        batch.average = None
        if np.isfinite(new.squares + batch.totals).all():
            decay = self.schedule.decay(self.averaging)
            batch.average = self.average.updated(new, decay, self._restarts(batch))

    def _restarts(self, batch: Batch) -> np.ndarray:
        """The objectives whose loss and gradient both have a new scale."""
        assert batch.measurement
        changed = batch.jumped | self.schedule.drifted(batch.means)
        return changed & self.average.rescaled(batch.measurement)

    def _weigh(self, batch: Batch, model: Model, *, at_once: bool) -> None:
        """Give the batch its plan, or none if a loss or a gradient is not finite."""
        earlier, average, batch.plan = self.pending, None, None
        if at_once:
            self._measure(batch, model)
            average = batch.average
        elif np.isfinite(batch.totals).all():
            average = (earlier and earlier.average) or self.average
        if average is None:
            return
        present = batch.live | earlier.live if earlier else batch.live
        present = present | self.schedule.recent(self.steps)
        if not self.steering.textbook:
            # A loss that had no gradient is back when it is not zero, as a hinge may be.
            back = False if at_once else batch.totals != 0
            present &= (average.counts > 0) & (~average.silent | back)
        batch.plan = self.steering.plan(average, present, self.ranks, model.device)
        self.preview = (
            average,
            batch.plan.among(batch.live | earlier.live if earlier else batch.live),
        )

    def _join(self, batch: Batch) -> Batch:
        self.pending = self.pending.merged(batch) if self.pending else batch
        return self.pending

    def _settle(self, batch: Batch, model: Model) -> None:
        """Weigh the whole Jacobian of the calls so far, and put its direction in ``.grad``."""
        self._weigh(batch, model, at_once=True)
        self._deposit(batch, model.params, 1)
        batch.version, batch.unsent = _grad_fields.version(model.params.values()), False
        batch.finite = batch.plan is not None

    def _deposit(self, batch: Batch, params: dict[int, Tensor], sign: int) -> None:
        assert batch.jacobian
        plan, scale = batch.plan, sign * batch.scale
        shared, heads = (plan.shared, plan.heads) if plan else np.full((2, self.n), np.nan)
        direction = batch.jacobian.direction(
            scale * shared, scale * heads, self.columns.owners, params
        )
        _grad_fields.add(direction, params, fresh=True)

    def _send(self, params: list[Tensor]) -> None:
        """Average these gradients over the ranks, unless DDP's ``no_sync()`` puts that off."""
        if self.pending:
            self.pending.unsent = bool(params) and not self.wrappers.syncing
        if self.wrappers.syncing:
            _grad_fields.average(params, self.ranks)

    def _inspect(self, batch: Batch, model: Model, *, scaled: bool) -> None:
        """Find out whether the step can be taken, and report it if not."""
        params = model.params.values()
        excused = self.steps or self.wrappers.sharded or (self.at_features and batch.live.any())
        if not (excused or _grad_fields.any_set(params)) and batch.calls.any():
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
            if batch.jacobian and not batch.measurement:
                self._measure(batch, model)
            self._report(batch)

    def _norm(self, model: Model) -> float:
        norm = _grad_fields.norm(model.params.values())
        if self.wrappers.sharded:
            return math.sqrt(
                self.ranks.size * self.ranks.mean_array([norm * norm], model.device)[0]
            )
        return norm

    def _report(self, batch: Batch) -> None:
        if not (batch.reported or (self.pending and self.pending.reported)):
            self.skips += 1
            batch.reported = True
            report_skip(batch, self.steering.objectives, self.skips)
