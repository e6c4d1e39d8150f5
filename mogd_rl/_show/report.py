"""What a run shows: a progress bar in a terminal, plain lines elsewhere, and tables."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from mogd_rl._text import printable

if TYPE_CHECKING:
    from mogd_rl._learn.play import Evaluation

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

    def say(self, text: str) -> None:
        """One line."""
        with suppress(OSError):
            self.console.print(self._safe(text), soft_wrap=True)

    @contextmanager
    def progress(self, done: int, total: int, unit: str) -> Iterator[None]:
        """Show what `advance` reports."""
        self._total, self._unit, self._began = total, unit, time.monotonic()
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
            self._note = "return " + " ".join(map(number, returns))
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, description=self._note)
        elif self._total and done * _LINES // self._total > self._lines:
            self._lines, seconds = done * _LINES // self._total, time.monotonic() - self._began
            self.say(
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

    def returns(
        self,
        columns: Mapping[str, Sequence[float]],
        result: "Evaluation",
        floors: Mapping[str, float],
    ) -> None:
        """A row for each objective, which says whether its mean return meets its floor."""
        cells: dict[str, Sequence[Any]] = {"objective": result.objectives, **columns}
        if floors:
            pairs = zip(result.objectives, result.mean_return, strict=True)
            cells["floor"] = [
                _verdict(floors[x], value) if x in floors else "" for x, value in pairs
            ]
        self.table(list(cells), zip(*cells.values(), strict=True))

    def comparison(
        self, before: "Evaluation", after: "Evaluation", floors: Mapping[str, float]
    ) -> None:
        """Each objective's mean return, untrained and trained."""
        results = {"before": before, "after": after}
        columns = {f"return {when}": result.mean_return for when, result in results.items()}
        for when, result in results.items():
            columns[f"per step {when}"] = [x / result.mean_length for x in result.mean_return]
        self.returns(columns, after, floors)

    def _safe(self, text: object) -> str:
        encoding = self.console.encoding
        return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _verdict(floor: float, value: float) -> str:
    outcome = "met" if value >= floor else f"missed by {number(floor - value)}"
    return f"{number(floor)}: {outcome}"


def number(value: float) -> str:
    """Four significant digits."""
    return f"{value + 0.0:.4g}"
