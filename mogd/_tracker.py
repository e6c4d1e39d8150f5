"""What is known of the objectives' gradients, and whether a call must measure them anew."""

import numpy as np
import torch

from mogd._average import Average
from mogd._batch import Batch
from mogd._call import Call
from mogd._columns import Columns
from mogd._graph import TORCHS_OWN
from mogd._ranks import Ranks
from mogd._schedule import Schedule
from mogd._tensors import Model


class Tracker:
    """The averaged Jacobian and its schedule. A step enters them only through `learn`."""

    def __init__(self, n: int, averaging: float, every: int | None, *, normalize: bool) -> None:
        self.n, self.averaging, self.normalize = n, averaging, normalize
        self.schedule, self.columns, self.average = (
            Schedule(n, every),
            self.new_columns(),
            Average.empty(n),
        )
        self.at_features = False
        self.trainable: list[int] | None = None  # the parameters that the averages are of
        self.trusted = set(TORCHS_OWN)  # autograd.Functions that can take several passes

    def new_columns(self) -> Columns:
        """Cosines survive a sketch. Raw Gramians are often near singular, and are kept exact."""
        return Columns(self.n, sketched=self.normalize and self.averaging > 0)

    def follow(self, call: Call) -> bool:
        """Start the averages afresh if they are of other gradients than this call's, and say so."""
        at_features, trainable = call.features is not None, list(call.params)
        changed = at_features != self.at_features or self.trainable not in (None, trainable)
        if at_features != self.at_features:
            self.columns = self.new_columns()
        if changed:
            self.average, self.columns.averages = Average.empty(self.n), {}
        self.at_features, self.trainable = at_features, trainable
        return changed

    def known(self, earlier: Batch | None) -> Average:
        """The averages, with what an earlier call of this step had to measure."""
        return (earlier and earlier.average) or self.average

    def mark(self, batch: Batch, earlier: Batch | None, *, urgent: bool) -> None:
        """Decide whether the call measures, and whether its weights wait for the result."""
        schedule, average = self.schedule, self.known(earlier)
        batch.jumped = batch.live & schedule.jumped(batch.totals)
        due = urgent or (batch.live & schedule.clock.due).any()
        unknown = batch.live & (average.counts == 0) & (due | ~average.silent)
        news = unknown | (batch.jumped & ~earlier.jumped if earlier else batch.jumped)
        # Weights of earlier steps are the same for each call of this one, and free of its noise.
        standing = schedule.every is None or (self.at_features and self.averaging > 0)
        batch.waits = bool(news.any() or (due and not standing) or (earlier and earlier.reweighs))
        if due or batch.waits:
            batch.passes = batch.live * 1.0

    def gather(self, call: Call, batch: Batch, upstream: float, *, retain: bool) -> None:
        """Take a pass for each loss. ``upstream`` is the factor of the pass that trains."""
        seeds = np.ones(self.n)
        if upstream > 1:  # a GradScaler's: half precision needs gradients of the usual size
            lengths = np.sqrt(self.average.powers + self.average.heads)
            lengths = np.where(lengths > 0, lengths, np.abs(batch.totals))
            usable = self.normalize & np.isfinite(lengths) & (lengths > 0)
            seeds = 2 ** np.floor(np.log2(upstream / self.n / np.where(usable, lengths, 1.0)))
        if retain:
            call.check_repeatable(self.trusted)
        whole = batch.reweighs or not self.columns.sketched or self.schedule.every == 1
        batch.jacobian = call.jacobian(seeds, batch.shares, whole=whole, retain=retain)

    def measure(self, batch: Batch, model: Model, ranks: Ranks) -> None:
        """Give the batch its inner products and, if they are finite, the averages with them."""
        if batch.jacobian is None or batch.measurement:
            return
        with torch.no_grad():
            new = batch.measurement = self.columns.measure(
                batch.jacobian, batch.factors, model, ranks, at_features=self.at_features
            )
        batch.average = None
        if np.isfinite(new.squares + batch.totals).all():
            changed = batch.jumped | self.schedule.drifted(batch.means)
            batch.restarts = changed & self.average.rescaled(new)
            decay = self.schedule.decay(self.averaging)
            batch.average = self.average.updated(new, decay, batch.restarts)

    def learn(self, batch: Batch, steps: int) -> None:
        """Take in step number ``steps``."""
        new, taken = batch.measurement, np.zeros(self.n, dtype=bool)
        if new and batch.average:
            self.average, taken = batch.average, new.taken
            if self.averaging:
                self.columns.blend(new, self.average.rates)
        self.schedule.advance(steps, batch.means, batch.live, taken, batch.norm)
