"""The guard: more weight for an objective that noise has cost its say.

A gradient is divided by its root mean square, so noise shrinks its signal, and a noisy objective
can lose to a quiet one. The guard steps in when a value rises against an opposed gradient while its
own gradient's length stays put. A value that rises with that length is no case for it: that is a
ramp, or a loss that started at its own minimum.
"""

from dataclasses import dataclass

import numpy as np

from mogd._arrays import restarted
from mogd._average import Average
from mogd._progress import Progress, share

_ALARM = 0.05  # the share of its size that a value may give back before the guard acts
_OPPOSED = -0.1  # a rise is not the weights' doing unless some cosine is below this
_DOUBT = 2.0  # standard errors: a lucky value could never be won back
_CONFIRM = 3  # measurements that a rise must last, since a gradient's length is heard of late
_WARM_UP = 8  # values that tell the noise, before one can count as the best
_SINK = 0.05  # how fast the best value's power follows a lower one: the average lags at first
_GROWN = 1.5  # a power that has grown by more than this, its own noise, takes a boost back
_OWED = 0.4  # an objective that has gained nothing is brought this share below its start
_PROPORTIONAL, _INTEGRAL = 4.0, 0.02  # of a boost's logarithm, for a shortfall of the whole size
_LEEWAY = 3.0  # the largest boost that makes up for a limit's push
_MOST = 30.0  # the largest boost: a smaller signal cannot be told from none
# A value may have risen for outside reasons. So a boost must close a share of the shortfall in each
# trial of so many values. Otherwise it ends, and the next alarm takes a rise that is larger.
_TRIAL, _HEADWAY, _BACK_OFF = 300, 0.15, 4.0


@dataclass
class Record:
    """The guard's memory."""

    best: np.ndarray
    best_power: np.ndarray  # the gradient's mean square when the value was at its best
    calm: np.ndarray  # the count of measurements when nothing was last amiss
    goal: np.ndarray  # where a boosted objective is brought to
    integral: np.ndarray
    boost: np.ndarray  # the logarithm of a weight's factor
    age: np.ndarray  # of the trial, in values
    worst: np.ndarray  # the largest shortfall in it
    failures: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Record":
        """Before the first value."""
        return cls(np.full(n, np.inf), *np.zeros((8, n)))


class Guard:
    """A PI controller for each objective's boost."""

    def __init__(self, n: int, strength: float) -> None:
        self.strength, self.record = strength, Record.empty(n)

    def restart(self, which: np.ndarray) -> None:
        """Forget these objectives."""
        self.record = restarted(self.record, which)

    def hold(self, now: Progress, sizes: np.ndarray, average: Average, news: np.ndarray) -> None:
        """Boost the objectives that are giving their gains back."""
        record, doubt, powers = self.record, _DOUBT * now.error, average.powers
        ready = news & (now.counts > _WARM_UP) & (powers > 0)
        better = ready & (now.smoothed + doubt < record.best)
        record.best = np.where(better, now.smoothed + doubt, record.best)
        sunk = record.best_power - _SINK * np.maximum(record.best_power - powers, 0.0)
        record.best_power = np.where(better, powers, sunk)
        lost = now.smoothed - doubt - record.best
        margin = _ALARM / self.strength * _BACK_OFF**record.failures * sizes
        active, calm = record.boost > 0, record.calm
        record.calm = np.where(news, average.counts, calm)
        if not (active | (lost > margin)).any():
            return

        growth, level = share(powers, record.best_power), np.abs(now.smoothed)
        amiss = ready & ~active & (lost - np.maximum(growth - 1, 0.0) * level > margin)
        record.calm = np.where(amiss, calm, record.calm)
        alarmed = amiss & (average.counts >= calm + _CONFIRM) & (average.cosines.min(1) < _OPPOSED)
        owed = np.where(record.failures, np.inf, now.start - _OWED * np.abs(now.start))
        record.goal = np.where(alarmed, np.minimum(record.best, owed), record.goal)
        active |= alarmed
        behind = now.smoothed - record.goal - np.maximum(growth - _GROWN, 0.0) * level
        behind = share(behind, sizes) * active
        self.follow(behind, average, ready)
        self._judge(behind, share(doubt, sizes), ready & active, alarmed)

    def follow(
        self, behind: np.ndarray, average: Average, news: np.ndarray, *, leeway: bool = False
    ) -> None:
        """Move the boosts by the shortfalls, which are shares of the values' sizes.

        ``leeway`` allows a boost without noise, for when a limit pushes on the objectives unevenly.
        """
        record = self.record
        # Noise has cost an objective the root of its signal share. It gets back up to twice that.
        most = np.log(np.clip(2 / np.sqrt(np.clip(average.shares, _MOST**-2, 1)) - 1, 1, _MOST))
        most = np.maximum(most, leeway * np.log(_LEEWAY))
        integral = np.clip(record.integral + self.strength * _INTEGRAL * behind, 0, most)
        record.integral = np.where(news, integral, record.integral)
        record.boost = np.where(
            news, np.clip(integral + _PROPORTIONAL * behind, 0, most), record.boost
        )

    def _judge(
        self, behind: np.ndarray, doubt: np.ndarray, tried: np.ndarray, alarmed: np.ndarray
    ) -> None:
        record = self.record
        record.age = record.age * ~alarmed + tried
        record.worst = np.maximum(record.worst * ~alarmed, behind)
        if (over := record.age >= _TRIAL).any():
            failed = over & (behind - doubt > np.maximum((1 - _HEADWAY) * record.worst, _ALARM * 2))
            record.age, record.worst = record.age * ~over, record.worst * ~over
            failures = record.failures + failed
            self.restart(failed)
            self.record.failures = failures
