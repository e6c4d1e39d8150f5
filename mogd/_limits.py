"""Upper limits on objectives. Each one's weight is a PI controller on its excess."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mogd._arrays import from_lists, restarted, to_lists
from mogd._losses import Objectives
from mogd._progress import share

Given = Mapping[Any, float | None] | Sequence[float | None] | None

# The error is the excess over its own root mean square, so it has no units and a limit may be 0.
_SPREAD_RATE = 0.05  # it must forget a far start soon, or an overshoot would hardly count
_FASTEST = 0.25  # of that rate, for values that come rarely: a spread needs several of them
_LARGEST_ERROR = 10.0  # wide enough to leave a skewed value's mean unbiased
_PROPORTIONAL, _SMOOTHING = 0.3, 0.1  # more, or sooner, lets the values' noise into the steps
_TREND_RATE = 0.08  # of a second, slower mean of the excess: their difference is its trend
_HORIZON, _CLEAR = 150, 0.5  # the integral rests while a clear error will be gone in so many steps
# Adam moves no faster for a large multiplier, which would only carry the value far past its limit.
_LANDING, _BRAKE = 40, 0.03  # so many steps before it gets there, its logarithm starts to decay
# The integral's rate starts high, to find the multiplier's size, and falls to a quiet one.
_RATE, _SEARCH, _SEARCH_STEPS = 0.01, 1.0, 20
LONGEST_GAP = 16  # steps for which a value that comes rarely may count
_PRICE_RATE = 0.02  # long enough to span a swing of the multiplier
_MOST = 100.0  # the largest multiplier: the other objectives then have a hundredth of the say
_PRESSED, _PATIENCE = 15.0, 100  # in so many steps above this multiplier, the excess must...
_HEADWAY = 0.9  # ...fall to this share
_WAIT = 500  # steps without any value, before that is reported


class LimitWarning(RuntimeWarning):
    """A limit is out of reach, or has no value to act on."""


@dataclass
class Control:
    """The controllers' memory."""

    age: np.ndarray  # steps with this limit, up to its latest value
    gap: np.ndarray  # steps since then
    spread: np.ndarray  # mean square of the excess
    error: np.ndarray  # smoothed
    excess: np.ndarray  # smoothed, in the objective's units
    slow: np.ndarray  # smoothed again
    integral: np.ndarray
    say: np.ndarray  # each objective's mean part in the steps. Their ratios are the prices
    stuck: np.ndarray  # steps at a large multiplier without headway
    mark: np.ndarray  # the excess when they began
    warned: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Control":
        """Before the first value."""
        return cls(*np.zeros((11, n)))


class Limits:
    """The limits as the user gave them, and their multipliers."""

    def __init__(self, objectives: Objectives, given: Given) -> None:
        self.objectives, self.control = objectives, Control.empty(objectives.n)
        self.bounds = np.full(objectives.n, np.inf)
        self.limited = np.zeros(objectives.n, dtype=bool)
        self.placed: Given = None  # what the bounds were made from
        self.pace = 1.0  # the steps that one update counts for
        self.set(given)

    def set(self, given: Given) -> None:
        """Check the limits. Names wait for the first losses, which bring the keys."""
        checked = _checked(given, self.objectives.n)
        if self.objectives.keys or not isinstance(checked, dict):
            self._place(checked)
        self.given = checked

    def refresh(self) -> None:
        """Act on limits that waited for their names, or were changed in place."""
        if self.given != self.placed:
            self._place(_checked(self.given, self.objectives.n))

    def _place(self, given: Any) -> None:
        names, bounds = self.objectives.names, np.full(self.objectives.n, np.inf)
        for key, limit in given.items() if isinstance(given, dict) else enumerate(given or ()):
            by_position = not isinstance(given, dict) or key in range(len(names))
            if not (by_position or str(key) in names):
                raise ValueError(
                    f"limits names {key!r}, but the objectives are {names}. Use one of these, "
                    "and pass the losses as a dict to give them names."
                )
            named = isinstance(given, dict) and str(key) in names
            bounds[names.index(str(key)) if named else key] = np.inf if limit is None else limit
        # A limit that moves keeps its multiplier, so that a script can anneal it.
        control, moved, self.limited = self.control, bounds != self.bounds, np.isfinite(bounds)
        kept = self.limited & np.isfinite(self.bounds)
        shift = np.subtract(self.bounds, bounds, out=np.zeros_like(bounds), where=kept)
        control.excess, control.slow = control.excess + shift, control.slow + shift
        far = np.abs(shift) > np.sqrt(control.spread)
        control.age = np.where(far, np.minimum(control.age, 1), control.age)
        control.stuck, control.warned = control.stuck * ~moved, control.warned * ~far
        self.control = replace(restarted(control, ~kept), say=control.say)
        self.bounds, self.placed = bounds, copy.copy(given)

    def restart(self) -> None:
        """Forget the values so far."""
        self.control = Control.empty(self.objectives.n)

    @property
    def multipliers(self) -> np.ndarray:
        """Each limited objective's say, where all the others together have 1."""
        integral, error = self.control.integral, self.control.error
        return np.maximum(integral + _PROPORTIONAL * error * np.maximum(integral, 1), 0.0)

    def update(self, values: np.ndarray, moves: np.ndarray) -> None:
        """Take in a step's values (NaN is no news), and its coefficients times its rate."""
        now, news = self.control, self.limited & ~np.isnan(values)
        now.gap = now.gap + self.pace * self.limited
        steps = np.minimum(now.gap, np.where(now.age > 0, LONGEST_GAP, 1)) * news
        now.age, now.gap = now.age + steps, now.gap * ~news
        excess = np.where(news, values - np.where(news, self.bounds, 0.0), 0.0)

        newest = 1 / np.maximum(now.age, 1)
        rates = np.array([[_SPREAD_RATE], [_SMOOTHING], [_TREND_RATE]])
        widening, smoothing, slowly = np.minimum(steps * np.maximum(rates, newest), 1.0)
        # The spread before this value: with it, large values would count for less than small ones.
        usual = np.where(now.age > 1, np.sqrt(now.spread), np.abs(excess))
        error = share(excess, np.maximum(usual, np.abs(excess) / _LARGEST_ERROR))
        now.spread = now.spread + np.minimum(widening, np.maximum(newest, _FASTEST)) * (
            excess**2 - now.spread
        )
        now.error = now.error + smoothing * (error - now.error)
        now.excess = now.excess + smoothing * (excess - now.excess)
        now.slow = now.slow + slowly * (now.excess - now.slow)
        trend, clear = _TREND_RATE * (now.excess - now.slow), np.abs(now.error) > _CLEAR
        resting = clear & ((now.excess + _HORIZON * trend) * now.excess < 0)
        landing = resting & (now.excess > 0) & (now.excess + _LANDING * trend < 0)
        now.integral = now.integral ** ((1 - _BRAKE) ** (steps * (landing & (now.integral > 1))))
        pace = steps * np.maximum(_RATE, _SEARCH / (now.age + _SEARCH_STEPS))
        change = pace * ~resting * error * np.maximum(now.integral, 1)
        now.integral = np.clip(now.integral + change, 0, _MOST)
        now.say = now.say + _PRICE_RATE * (moves - now.say)
        self._watch(steps)

    def _watch(self, steps: np.ndarray) -> None:
        now = self.control
        pressed = (now.integral > _PRESSED) & (now.excess > 0)
        going = (now.stuck == 0) | (now.excess < _HEADWAY * now.mark)
        now.mark = np.where(going, now.excess, now.mark)
        now.stuck = (now.stuck * ~going + steps) * pressed
        silent = (now.age == 0) & (now.gap >= _WAIT)
        for j in np.flatnonzero(((now.stuck >= _PATIENCE) | silent) & (now.warned == 0)).tolist():
            now.warned[j] = 1
            start = f"The limit of {self.bounds[j]:g} on {self.objectives.label(j)}"
            text = (
                f"{start} has had no value for {_WAIT} steps. Give it an entry in values=."
                if silent[j]
                else f"{start} seems out of reach: its value stays at "
                f"{self.bounds[j] + now.excess[j]:.4g} with nearly all of the weight. The run gets "
                "as near as it can, at the cost of the other objectives. Raise the limit."
            )
            warnings.warn(text, LimitWarning, stacklevel=2)

    def table(self) -> dict[str, float]:
        """Each limit's slack and price."""
        now, names, table = self.control, self.objectives.names, {}
        others = now.say[~self.limited].sum()
        for j in np.flatnonzero(self.limited):
            table[f"slack/{names[j]}"] = float(-now.slow[j]) if now.age[j] else math.nan
            table[f"price/{names[j]}"] = float(now.say[j] / others) if others > 0 else 0.0
        return table

    def state_dict(self) -> dict[str, Any] | None:
        """The limits and their controllers, if there are any."""
        if self.given is None:
            return None
        return copy.deepcopy(
            {"given": self.given, "placed": self.placed, "bounds": self.bounds.tolist()}
        ) | {"control": to_lists(self.control)}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """Restore ``state_dict``. A run that was saved without limits takes this optimizer's."""
        self.restart()
        if state is not None:
            self.given, self.placed = copy.copy(state["given"]), copy.copy(state["placed"])
            self.bounds, self.control = (
                np.array(state["bounds"]),
                from_lists(Control, state["control"]),
            )
            self.limited = np.isfinite(self.bounds)


def _checked(given: Any, n: int) -> Any:
    """A copy of the limits as a dict or a list of floats, or None."""
    if given is None:
        return None
    remedy = f'Give a dict such as {{"kl": 5.0}}, or a list of {n} with None for no limit.'
    if isinstance(given, Mapping):
        return {key: _number(limit, key) for key, limit in given.items()}
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple) or len(given) != n:
        raise ValueError(f"limits={given!r} does not fit {n} objectives. {remedy}")
    return [_number(limit, j) for j, limit in enumerate(given)]


def _number(limit: Any, key: Any) -> float | None:
    if hasattr(limit, "tolist"):
        limit = limit.tolist()
    if limit is not None and not (isinstance(limit, Real) and float(limit) > -math.inf):
        raise ValueError(
            f"The limit on objective {key!r} is {limit!r}. Give a number, or None for no limit."
        )
    return None if limit is None else float(limit)
