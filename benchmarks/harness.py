"""What the benchmarks share: flags, seeds, parallel runs, intervals, tables and pictures."""

import argparse
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

T = TypeVar("T")

TUNING_SEED = 0
SEEDS = (101, 102, 103, 104, 105)  # no setting was chosen on these
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
RESULTS = PAGE.with_name("results")


@dataclass
class Benchmark:
    """One run of a benchmark script."""

    name: str
    quick: bool
    out: Path
    jobs: int

    @classmethod
    def from_flags(cls, name: str, about: str | None, argv: Sequence[str] | None) -> "Benchmark":
        """Read the command line."""
        parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
        parser.add_argument("--quick", action="store_true", help="a tiny run, to check the code")
        parser.add_argument("--out", type=Path, help="default: the docs, or runs/ if quick")
        parser.add_argument("--jobs", type=int, default=-1, help="runs at a time (all cores)")
        flags = parser.parse_args(argv)
        out = flags.out or (Path("runs", "benchmarks") if flags.quick else RESULTS)
        out.mkdir(parents=True, exist_ok=True)
        torch.set_num_threads(1)
        return cls(name, flags.quick, out, flags.jobs)

    @property
    def seeds(self) -> Sequence[int]:
        """The seeds to report on."""
        return SEEDS[:1] if self.quick else SEEDS

    def map(self, job: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> list[T]:
        """``job(*task)`` for each task, in parallel and with one thread each."""
        calls = [joblib.delayed(_one_thread)(job, task) for task in tasks]
        return joblib.Parallel(self.jobs, batch_size=1, verbose=0 if self.quick else 5)(calls)

    def over_seeds(
        self, job: Callable[..., T], cases: dict[Any, tuple[Any, ...]]
    ) -> dict[Any, list[T]]:
        """``job(*case, seed)`` for each case and seed."""
        results = iter(self.map(job, [(*case, s) for case in cases.values() for s in self.seeds]))
        return {key: [next(results) for _ in self.seeds] for key in cases}

    def write(self, *tables: str) -> None:
        """Print the tables. Put them on the benchmarks page, or in NAME.md if out was given."""
        text = "\n\n".join(tables) + "\n"
        print(text)
        path = self.out / f"{self.name}.md"
        if self.out == RESULTS:
            path, (before, _, after) = PAGE, section(self.name)
            text = f"{before}\n{text}\n{after}"
        path.write_text(text, encoding="utf-8")

    @contextmanager
    def picture(self, width: float, height: float) -> Iterator[Figure]:
        """A figure that is saved as NAME.png."""
        figure = Figure((width, height), dpi=100, layout="constrained")
        yield figure
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.grid(alpha=0.25)
        figure.savefig(self.out / f"{self.name}.png")


def section(name: str) -> tuple[str, str, str]:
    """The benchmarks page: up to a benchmark's tables, those tables, and the rest."""
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, rest = PAGE.read_text(encoding="utf-8").split(start)
    tables, after = rest.split(end)
    return before + start, tables, end + after


def _one_thread(job: Callable[..., T], task: tuple[Any, ...]) -> T:
    torch.set_num_threads(1)
    return job(*task)


def interval(values: Any) -> tuple[float, float]:
    """The mean, and the half-width of its 95% interval by Student's t."""
    array = np.asarray(values, dtype=np.float64)
    if len(array) < 2:
        return float(array.mean()), 0.0
    return float(array.mean()), float(stats.t.ppf(0.975, len(array) - 1) * stats.sem(array))


def summary(values: Any, digits: int) -> str:
    """``mean ± half-width``."""
    mean, half = interval(values)
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
