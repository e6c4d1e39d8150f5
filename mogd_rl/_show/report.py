"""What a run shows: a progress bar in a terminal, plain lines elsewhere, and tables."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from statistics import stdev
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from mogd_rl._text import printable

if TYPE_CHECKING:
    from mogd_rl._config.config import Config
    from mogd_rl._run.evaluation import Evaluation, SeedsEvaluation

CLEAR_EFFECT = 3.0  # standard errors. With ten shaping rewards, chance often gives one of them two
_LINES = 10  # of progress, where there is no terminal
_WIDE = 10_000  # so that a file gets each row on one line


class _Console(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True  # a reader that has left, such as `head`, must not end the run


class Report:
    """Prints to standard output, or nothing if it is not ``verbose``."""

    def __init__(self, verbose: bool = True) -> None:
        self.console = _Console(
            quiet=not verbose,
            markup=False,
            highlight=False,
            emoji=False,
            width=None if sys.stdout and sys.stdout.isatty() else _WIDE,
        )
        self._bar: Progress | None = None
        self._total = self._lines = 0
        self._unit = self._note = ""
        self._began = 0.0

    def line(self, text: str) -> None:
        """Print one line."""
        with suppress(OSError):
            self.console.print(self._safe(text), soft_wrap=True)

    @contextmanager
    def progress(self, done: int, total: int, unit: str) -> Iterator[None]:
        """Show what `advance` reports."""
        self._total = total
        self._unit = unit
        self._began = time.monotonic()
        self._lines = done * _LINES // total
        if self.console.quiet or not self.console.is_terminal:
            yield
            return
        count = TextColumn(f"{{task.completed:,}}/{total:,} {unit}")
        note = TextColumn("{task.description}", markup=False)
        columns = BarColumn(20), count, TimeRemainingColumn(elapsed_when_finished=True), note
        with Progress(*columns, console=self.console, refresh_per_second=4) as self._bar:
            self._bar.add_task("", total=total, completed=done)
            yield
        self._bar = None

    def advance(self, done: int, returns: Sequence[Any] | None = None) -> None:
        """Report how much is done, and the latest mean returns."""
        if returns:
            kind = "training" if self._unit == "steps" else "evaluation"
            self._note = f"{kind} return {' '.join(map(number, returns))}"
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, description=self._note)
        elif self._total and done * _LINES // self._total > self._lines:
            self._lines = done * _LINES // self._total
            seconds = time.monotonic() - self._began
            self.line(
                f"{done:,}/{self._total:,} {self._unit}, {seconds:.0f} s  {self._note}".strip()
            )

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Rows that begin with a label."""
        table = Table(box=box.SIMPLE_HEAD if self.console.is_terminal else None, pad_edge=False)
        for k, title in enumerate(header):
            table.add_column(self._safe(title), justify="right" if k else "left", overflow="fold")
        for row in rows:
            table.add_row(*(number(x) if isinstance(x, float) else self._safe(x) for x in row))
        with suppress(OSError):
            self.console.print(table)

    def evaluation(self, result: "Evaluation", constraints: Mapping[str, float]) -> None:
        """Each objective's mean return, plain and discounted."""
        length = with_error(result.mean_length, result.length_standard_error)
        self.line(f"{result.episodes} episodes of {length} steps. ± is a mean's standard error.")
        discounted = with_errors(result.mean_discounted_return, result.discounted_standard_error)
        columns = {"return": with_errors(result.mean_return, result.standard_error)}
        self._returns(columns | {"discounted return": discounted}, result, constraints, [])
        self._watched(result)

    def seeds(self, result: "SeedsEvaluation", constraints: Mapping[str, float]) -> None:
        """Each seed's mean returns, and then their mean and standard deviation."""
        watched = [(kind, name) for name in result.watched for kind in ("last", "sum")]

        def means(x: "Evaluation") -> list[float]:
            return [
                *x.mean_return,
                *(x.watched[name][kind] for kind, name in watched),
                x.mean_length,
            ]

        rows: list[list[Any]] = [
            [name, *means(x), *(x.verdict(*constraint) for constraint in constraints.items())]
            for name, x in result.per_seed.items()
        ]
        rows.append(["mean", *means(result)])
        if result.seeds > 1:
            columns = zip(*map(means, result.per_seed.values()), strict=True)
            rows.append(["standard deviation", *map(stdev, columns)])
        header = ["run", *result.objectives, *map(" ".join, watched), "(length)"]
        self.table(header + [f"{name} >= {number(x)}" for name, x in constraints.items()], rows)
        self.line(f"Each seed's means are over {result.episodes} episodes or more.")
        self.earlier_policies({name: x.best_step for name, x in result.per_seed.items()})

    def earlier_policies(self, best_steps: Mapping[str, int | None]) -> None:
        """Name the runs whose policy is not their last, with the step that it is from."""
        if earlier := [f"{name} at step {x:,}" for name, x in best_steps.items() if x]:
            self.line(
                f"An earlier policy has beaten the last, and is used, in {', '.join(earlier)}. "
                "--last gives the last."
            )

    def comparison(
        self, before: "Evaluation", after: "Evaluation", constraints: Mapping[str, float]
    ) -> None:
        """Each objective's mean return, untrained and trained."""
        results = {"before": before, "after": after}
        columns: dict[str, Sequence[Any]] = {
            f"return {when}": with_errors(x.mean_return, x.standard_error)
            for when, x in results.items()
        }
        for when, result in results.items():
            columns[f"per step {when}"] = [x / result.mean_length for x in result.mean_return]
        lengths = (with_error(x.mean_length, x.length_standard_error) for x in (before, after))
        counts = str(before.episodes), str(after.episodes)
        below = [["(episode length)", *lengths], ["(episodes)", *counts]]
        self._returns(columns, after, constraints, below)
        self._watched(after)
        self.line("Means with deterministic actions, ± their standard errors.")

    def _watched(self, result: "Evaluation") -> None:
        rows = [
            [name, *(with_error(x[kind], x[f"{kind}_standard_error"]) for kind in ("last", "sum"))]
            for name, x in result.watched.items()
        ]
        if rows:
            self.table(["watched", "an episode's last value", "its sum"], rows)

    def starting_weights(self, objectives: Sequence[str], config: "Config") -> None:
        """Show the sum that a run with a target reward starts from, if it has one."""
        if config.weights and config.shaping_rewards(list(objectives)):
            pairs = zip(objectives, config.weights, strict=True)
            terms = " + ".join(f"{weight:g} * {name}" for name, weight in pairs)
            self.line(f"The search for weights starts from {terms}.")

    def shaping_weights(
        self, objectives: Sequence[str], config: "Config", row: Mapping[str, float]
    ) -> None:
        """Show what a run with a target reward made of the others, from its last row of metrics."""
        rows = []
        for name, start in zip(objectives, config.weights or [1] * len(objectives), strict=True):
            weight = row[f"say/{name}"]
            finding = _finding(row.get(f"effect/{name}"), is_turned_off=bool(start and not weight))
            equivalent = row.get(f"equivalent_weight/{name}", "?")
            rows.append(
                [name, weight, equivalent, "(the target)" if name == config.goal else finding]
            )
        self.table(["reward", "weight", "equivalent weight", "finding"], rows)
        self.line(
            "A weight is for a standardised advantage. The equivalent weight is for the reward in "
            "its own units."
        )

    def seeds_weights(
        self, objectives: Sequence[str], metrics: Mapping[str, Mapping[str, Any]]
    ) -> None:
        """Show the equivalent weights that each seed has ended on, given its columns of metrics."""
        rows = []
        for seed, columns in metrics.items():
            weights = (float(columns[f"equivalent_weight/{name}"][-1]) for name in objectives)
            rows.append([seed, *("?" if math.isnan(weight) else weight for weight in weights)])
        self.table(["final weights", *objectives], rows)

    def _returns(
        self,
        columns: Mapping[str, Sequence[Any]],
        result: "Evaluation",
        constraints: Mapping[str, float],
        below: list[list[str]],
    ) -> None:
        """A row for each objective, with the verdict on its constraint, and then further rows."""
        cells: dict[str, Sequence[Any]] = {"objective": result.objectives, **columns}
        if constraints:
            cells["at least"] = [
                _verdict(result, x, constraints[x]) if x in constraints else ""
                for x in result.objectives
            ]
        self.table(list(cells), [*zip(*cells.values(), strict=True), *below])

    def _safe(self, text: object) -> str:
        encoding = self.console.encoding
        if "±".encode(encoding, "ignore") == b"":
            text = str(text).replace("±", "+-")
        return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _verdict(result: "Evaluation", name: str, bound: float) -> str:
    verdict = result.verdict(name, bound)
    mean = result.mean_return[result.objectives.index(name)]
    return f"{number(bound)}: {verdict}" + f" by {number(bound - mean)}" * (verdict == "missed")


def _finding(effect: float | None, *, is_turned_off: bool) -> str:
    if effect is None:
        return "(has a constraint)"
    if is_turned_off:
        return "turned off, since it harmed"
    if abs(effect) < CLEAR_EFFECT:
        return "no clear effect"
    return "raising it helped" if effect > 0 else "raising it harmed"


def with_error(mean: float, error: float | None) -> str:
    """A mean and its standard error, which is unknown for one episode."""
    return f"{number(mean)} ± " + ("?" if error is None else number(float(f"{error:.2g}")))


def with_errors(means: Sequence[float], errors: Sequence[float] | None) -> list[str]:
    """`with_error` for each mean."""
    return [with_error(x, errors[j] if errors else None) for j, x in enumerate(means)]


def number(value: float) -> str:
    """Four significant digits."""
    return f"{value + 0.0:.4g}"
