"""Learning curves: returns, lengths, weights and gradient conflict, with a band over seeds."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from mogd_rl._config.config import make_config
from mogd_rl._config.file import read_settings
from mogd_rl._errors import InputError
from mogd_rl._show.figure import figure, label
from mogd_rl._show.report import CLEAR_EFFECT
from mogd_rl._store.folder import CONFIG, METRICS, PICTURE
from mogd_rl._store.metrics import read_metrics
from mogd_rl._store.seeds import SeedsPlan

Metrics = dict[str, np.ndarray]
_MOST_PANELS = 24  # of returns
_MOST_WATCHED = 4  # each has two panels
_MOST_PAIRS = 6  # with more, only the worst cosine is drawn
_CONSTRAINT: dict[str, Any] = {"color": "C3", "ls": "--", "lw": 1}
_DASHES = ("-", "--", ":", "-.")


def plot(
    folders: Iterable[str | os.PathLike[str]] | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Draw the runs' learning curves, and return the picture's path.

    Runs that differ only in their seed share a line (their mean) and a band (their range).

    Args:
        folders: Run folders, or folders of seeds, of one environment.
        out: A .png, .svg or .pdf file. By default ``curves.png`` in the given folder, or in the
            working folder if there are several.
    """
    paths = [Path(x) for x in ([folders] if isinstance(folders, str | os.PathLike) else folders)]
    if not paths:
        raise InputError("Give at least one run folder.")
    run_folders = [run for path in paths for run in _run_folders(path)]
    runs = [read_metrics(path) for path in run_folders]
    settings = [read_settings(path / CONFIG) for path in run_folders]
    groups = _grouped(runs, settings)
    constraints = _constraints(settings)
    names = _names(runs[0], "return/")
    if any(_names(run, "return/") != names for run in runs):
        raise InputError("These runs have different objectives. Plot each environment alone.")
    weighted = {k: x for k, x in enumerate(groups.values()) if len(_names(x[0], "weight/")) > 1}
    shaped = {k: x for k, x in enumerate(groups.values()) if _names(x[0], "effect/")}

    shown = names[:_MOST_PANELS]
    means = [(label(name), "return", f"return/{name}") for name in shown]
    watched = dict.fromkeys(name for run in runs for name in _names(run, "last/"))
    for name in list(watched)[:_MOST_WATCHED]:
        means.append((label(name), "an episode's last value", f"last/{name}"))
        means.append((label(name), "an episode's sum", f"sum/{name}"))
    means.append(("episode length", "steps", "length"))
    panels = len(means) + 2 * bool(weighted) + 2 * bool(shaped)
    columns = min(panels, 2 if panels == 4 else 3 if panels < 10 else 4)
    rows = math.ceil(panels / columns)
    target = Path(out) if out else (paths[0] if len(paths) == 1 else Path()) / PICTURE
    with figure(target, 4 * columns, 2.8 * rows + 0.3 * len(groups)) as drawn:
        axes = [drawn.add_subplot(rows, columns, k + 1, xlabel="steps") for k in range(panels)]
        for ax in axes:
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        for ax, (title, unit, key) in zip(axes, means, strict=False):
            ax.set(title=title, ylabel=unit)
            for k, group in enumerate(groups.values()):
                _curve(ax, group, key, color=f"C{k}", ls=_DASHES[k % 4])
                _curve(ax, group, f"eval_{key}", color=f"C{k}", marker="o", ls="", ms=3)
        for ax, name in zip(axes, shown, strict=False):
            for bound in constraints.get(name, ()):
                ax.axhline(bound, **_CONSTRAINT)
        if weighted:
            _weights_and_conflict(axes[len(means)], axes[len(means) + 1], weighted, shown)
        if shaped:
            _shaping_weights_and_effects(axes[-2], axes[-1], shaped, shown)
        lines = [Line2D([], [], color=f"C{k}", ls=_DASHES[k % 4]) for k in range(len(groups))]
        lines.append(Line2D([], [], color="gray", marker="o", ls="", ms=3))
        texts = [*groups, "evaluation: deterministic actions"]
        if constraints:
            lines.append(Line2D([], [], **_CONSTRAINT))
            texts.append("constraint")
        drawn.legend(lines, texts, loc="outside upper center", ncols=min(columns, 2), frameon=False)
    return target


def _run_folders(folder: Path) -> list[Path]:
    """Return the folder itself, or those of its seeds that have begun."""
    if (plan := SeedsPlan.read(folder)) is None:
        return [folder]
    begun = [run for run in plan.runs(folder) if (run / METRICS).exists()]
    if not begun:
        raise InputError(f"No seed in {str(folder)!r} has begun. Go on with mogd-rl resume.")
    return begun


def _weights_and_conflict(
    left: Axes, right: Axes, groups: dict[int, list[Metrics]], names: list[str]
) -> None:
    pairs = _names(next(iter(groups.values()))[0], "cosine/")
    if len(pairs) > _MOST_PAIRS:
        for run in (run for group in groups.values() for run in group):
            run["cosine/worst pair"] = np.min([run[f"cosine/{pair}"] for pair in pairs], axis=0)
        pairs = ["worst pair"]
    left.set(title="weights used", ylim=(0, 1))
    right.set(title="gradient conflict", ylabel="cosine", ylim=(-1.05, 1.05))
    _named_curves(left, groups, "weight", names)
    _named_curves(right, groups, "cosine", pairs)


def _shaping_weights_and_effects(
    left: Axes, right: Axes, groups: dict[int, list[Metrics]], names: list[str]
) -> None:
    shaping = [x for x in names if any(f"effect/{x}" in group[0] for group in groups.values())]
    left.set_yscale("symlog", linthresh=0.1, linscale=0.5)
    left.set(title="shaping rewards' weights", ylabel="on standardised advantages")
    left.yaxis.set_major_formatter("{x:g}")
    right.set(title="effect of a raised weight on the target", ylabel="standard errors")
    right.axhspan(-CLEAR_EFFECT, CLEAR_EFFECT, color="0.9", lw=0)
    _named_curves(left, groups, "say", shaping)
    left.set_ylim(-0.02, max(left.get_ylim()[1], 1.5))
    _named_curves(right, groups, "effect", shaping)


def _named_curves(ax: Axes, groups: dict[int, list[Metrics]], kind: str, keys: list[str]) -> None:
    for j, key in enumerate(keys):
        for k, group in groups.items():
            _curve(ax, group, f"{kind}/{key}", color=f"C{9 - j % 10}", ls=_DASHES[k % 4])
    lines = [Line2D([], [], color=f"C{9 - j % 10}") for j in range(len(keys))]
    size = "x-small" if len(keys) > _MOST_PAIRS else None
    legend = ax.legend(lines, map(label, keys), ncols=1 + len(keys) // 7, fontsize=size)
    legend.set_in_layout(False)


def _curve(ax: Axes, runs: list[Metrics], key: str, **style: Any) -> None:
    series = [
        (run["steps"][known], run[key][known])
        for run in runs
        if key in run and (known := np.isfinite(run[key])).any()
    ]
    if not series:
        return
    steps = max((x for x, _ in series), key=lambda x: x[-1])
    values = np.array([np.interp(steps, x, y, np.nan, np.nan) for x, y in series])
    ax.plot(steps, np.nanmean(values, axis=0), lw=1.3, **style)
    errors = runs[0].get(f"eval_error/{key.removeprefix('eval_return/')}")
    if len(runs) == 1 and errors is not None:
        ax.errorbar(runs[0]["steps"], runs[0][key], errors, fmt="none", color=style["color"], lw=1)
    if len(series) > 1 and "marker" not in style:
        low = np.nanmin(values, axis=0)
        high = np.nanmax(values, axis=0)
        ax.fill_between(steps, low, high, color=style["color"], alpha=0.2, lw=0)


def _names(run: Metrics, prefix: str) -> list[str]:
    return [key.removeprefix(prefix) for key in run if key.startswith(prefix)]


def _constraints(settings: list[dict[str, Any]]) -> dict[str, set[float]]:
    constraints: dict[str, set[float]] = {}
    for one in settings:
        for name, bound in make_config({"at_least": one.get("at_least")}).at_least.items():
            constraints.setdefault(name, set()).add(bound)
    return constraints


def _grouped(runs: list[Metrics], settings: list[dict[str, Any]]) -> dict[str, list[Metrics]]:
    """The runs, under a label that names the settings in which they differ."""
    keys = dict.fromkeys(key for one in settings for key in one)
    for key in ("seed", "algo", "ideal", "reference"):  # a measured span varies with the seed
        keys.pop(key, None)
    varied = [key for key in keys if any(one.get(key) != settings[0].get(key) for one in settings)]
    groups: dict[tuple[str, ...], list[Metrics]] = {}
    for run, one in zip(runs, settings, strict=True):
        parts = [f"{key}={one[key]}" for key in varied if key in one]
        groups.setdefault((str(one.get("algo")), *parts), []).append(run)
    labelled = {}
    for k, (words, group) in enumerate(groups.items(), 1):
        text = ", ".join(map(label, words[:3])) + (f", {len(group)} seeds" * (len(group) > 1))
        labelled[f"{text} ({k})" if text in labelled else text] = group
    return labelled
