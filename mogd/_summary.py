"""What a run has found, for people: a table of the loss weights, and a plot of the shares."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mogd._step.run import Run
from mogd._weighting.fixed_sum import FixedSum
from mogd._weighting.goal.tuned_weights import TunedWeights
from mogd._weighting.goal.validation import ValidationGoal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICTS = {1.0: "helps", 0.0: "unsure", -1.0: "harms"}
_LIMITS_OF_ONE_RUN = (
    "One run cannot tell whether a loss helps only later, nor whether other weights end better: "
    "mogd.tune compares whole runs."
)
_UNMOVED = (
    "The goal found no clear evidence against your weights, so the run ends on them. That does "
    "not show that they are good."
)
WHOLE_RUN = 0.0  # the part of the run after which an average begins
LATER_HALF = 0.5
# A weight whose later half is this many times its whole run's average has risen late. As a fixed
# weight, an entropy loss that had risen fivefold made a classifier collapse.
_LATE_RISE = 3.0


def loss_weights(run: Run, given: Any, *, rerun_from: float | None = None) -> dict[str, float]:
    """Return the weights of the equivalent sum. ``given`` is the ``loss_weights`` argument.

    The first loss that has a weight and no limit keeps the one that it was given, or else has 1.
    A goal's weights are averaged over the later half of the run. With ``rerun_from``, any weights
    are averaged from that part of the run on. Losses that have left then keep theirs, since a rerun
    will pass them again.
    """
    for_rerun = rerun_from is not None
    names = run.objectives.names
    if not run.steps and not run.preview:
        entries = given.items() if isinstance(given, dict) else enumerate(given or ())
        return dict.fromkeys(names, 1.0) | {str(key): x for key, x in entries if x is not None}
    history = run.history
    weighting = run.weighting.inner
    stats, combination = history.latest or run.latest
    weights = combination.loss_weights.copy()
    if _is_averaged(run, for_rerun):
        since = LATER_HALF if rerun_from is None else rerun_from
        weights = history.mean(history.loss_weights(len(names)), since)
    elif history.rows and not history.latest:  # just after a load, tasks may be awaiting their turn
        weights = np.where(weights > 0, weights, history.loss_weights(len(names))[-1])
    if weighting.normalize:
        weights[list(stats.unmeasured)] = 0
    if not (for_rerun or isinstance(weighting, FixedSum)):
        weights[list(history.departed(run.steps))] = 0
    weighted = np.flatnonzero(weights > 0).tolist()
    if weighted:
        first = next((j for j in weighted if j not in run.weighting.constrained), weighted[0])
        start = 1.0
        if given is not None and isinstance(weighting, FixedSum | TunedWeights):
            start = weighting.start.array[first]
        weights *= start / weights[first]
    # The rounding undoes that of the logarithms, so a weight that has not moved reads as given.
    return {name: float(f"{weight:.12g}") for name, weight in zip(names, weights, strict=True)}


def gradient_shares(run: Run, *, averaged: bool = False) -> dict[str, float]:
    """Return the gradient shares that belong to `loss_weights`."""
    history = run.history
    stats, combination = history.latest or run.latest
    shares = np.array(combination.gradient_shares(stats))
    if _is_averaged(run, averaged):
        shares = history.mean(history.shares(run.objectives.n), LATER_HALF)
        shares[list(history.departed(run.steps))] = 0
        shares /= shares.sum() or 1.0
    return dict(zip(run.objectives.names, shares.tolist(), strict=True))


def _is_averaged(run: Run, is_asked: bool) -> bool:
    return bool(run.history.rows) and (is_asked or isinstance(run.weighting.inner, TunedWeights))


def summary(run: Run, given: Any) -> str:
    """Return a table with a row for each loss. ``given`` is the ``loss_weights`` argument."""
    if not run.steps:
        return "No step has been taken."
    shares = gradient_shares(run)
    diagnostics = run.weighting.diagnostics()
    stats, _ = run.history.latest or run.latest
    departed = run.history.departed(run.steps)
    rows = [("loss", "share", "weight", "")]
    for j, (name, weight) in enumerate(loss_weights(run, given).items()):
        note = _note(name, diagnostics)
        if j in stats.unmeasured or j in departed:
            note = "no longer passed" if j in departed else "no gradient"
        rows.append((printable(name), f"{shares[name]:.1%}", f"{weight:.3g}", note))
    width = max(len(row[0]) for row in rows)
    lines = [f"{a:<{width}}  {b:>6}  {c:>9}  {d}".rstrip() for a, b, c, d in rows]

    when = "over the later half of" if _is_averaged(run, False) else "after"
    lines.append(f"The weights are those of the equivalent sum, {when} {run.steps} steps.")
    weighting = run.weighting.inner
    if isinstance(weighting, TunedWeights) and weighting.is_at_given_weights:
        lines.append(_UNMOVED)
    elif isinstance(weighting, ValidationGoal):
        order = "second" if weighting.estimator.second_order else "first"
        lines.append(f"They were tuned by the {order}-order hypergradient of the goal.")
    if isinstance(weighting, TunedWeights):
        if risen := _late_risers(run, given):
            names = ", ".join(map(printable, risen))
            lines.append(
                f"Early in the run, these had far lower weights: {names}. A sum that has the later "
                "weights from its first step may end worse."
            )
        lines.append(_LIMITS_OF_ONE_RUN)
    return "\n".join(lines)


def _late_risers(run: Run, given: Any) -> list[str]:
    whole = loss_weights(run, given, rerun_from=WHOLE_RUN)
    late = loss_weights(run, given)
    return [name for name, weight in late.items() if weight > _LATE_RISE * whole[name]]


def _note(name: str, diagnostics: dict[str, float]) -> str:
    if f"slack/{name}" in diagnostics:
        return f"limited, with a slack of {diagnostics[f'slack/{name}']:.3g}"
    if f"helps/{name}" in diagnostics:
        return _VERDICTS[diagnostics[f"helps/{name}"]]
    return ""


def plot_shares(run: Run) -> "Figure":
    """Return a figure of the gradient shares over the steps, stacked."""
    from matplotlib.figure import Figure

    history = run.history
    if not history.rows:
        raise RuntimeError("There are no gradient shares to plot. Take some steps first.")
    figure = Figure((7, 3.5), layout="constrained")
    ax = figure.subplots(subplot_kw={"xlabel": "step", "ylabel": "gradient share", "ylim": (0, 1)})
    bands = ax.stackplot(list(history.rows), history.shares(run.objectives.n).T)
    ax.margins(x=0)
    # Matplotlib would hide a label that begins with an underscore, and read dollar signs as TeX.
    names = [printable(name) for name in run.objectives.names]
    legend = figure.legend(bands[::-1], [""] * len(names), loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), names[::-1], strict=True):
        text.set(text=name, parse_math=False)
    return figure


def printable(name: str) -> str:
    """Return a user's text, quoted and escaped if it has control characters."""
    return name if name.isprintable() else repr(name)
