"""What the benchmarks share: flags, seeds, parallel runs, intervals, tables and pictures."""

import argparse
import csv
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

T = TypeVar("T")

TUNING_SEED = 0
SEEDS = (201, 202, 203, 204, 205)  # for reports: choose no setting on these
ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "benchmarks"
RESULTS = ROOT / "docs" / "results"

Scores = dict[str, float]


@dataclass
class Benchmark:
    """One run of a benchmark script."""

    name: str
    quick: bool
    out: Path
    jobs: int
    only: Sequence[str] | None = None
    commit: str = field(default_factory=lambda: _commit())

    @classmethod
    def from_flags(cls, name: str, about: str | None, argv: Sequence[str] | None) -> "Benchmark":
        """Read the command line."""
        parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
        parser.add_argument("--quick", action="store_true", help="a tiny run, to check the code")
        parser.add_argument("--out", type=Path, help="default: the docs, or runs/ if quick")
        parser.add_argument("--jobs", type=int, default=-1, help="runs at a time (all cores)")
        parser.add_argument(
            "--only",
            nargs="*",
            metavar="WORD",
            help="repeat the runs with such a word in their name, and read the rest from NAME.csv",
        )
        flags = parser.parse_args(argv)
        out = flags.out or (Path("runs", "benchmarks") if flags.quick else RESULTS)
        out.mkdir(parents=True, exist_ok=True)
        torch.set_num_threads(1)
        return cls(name, flags.quick, out, flags.jobs, flags.only)

    @property
    def seeds(self) -> Sequence[int]:
        """The seeds to report on."""
        return SEEDS[:1] if self.quick else SEEDS

    def map(self, job: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """``job(*task)`` for each task, in parallel and with one thread each."""
        calls = [joblib.delayed(_one_thread)(job, task) for task in tasks]
        verbose = 5 if calls and not self.quick else 0
        yield from joblib.Parallel(self.jobs, batch_size=1, verbose=verbose, return_as="generator")(
            calls
        )

    def over_seeds(
        self, job: Callable[..., T], cases: dict[Any, tuple[Any, ...]]
    ) -> dict[Any, list[T]]:
        """``job(*case, seed)`` for each case and seed."""
        tasks = [(*case, seed) for case in cases.values() for seed in self.seeds]
        results = iter(list(self.map(job, tasks)))
        return {key: [next(results) for _ in self.seeds] for key in cases}

    def recorded(
        self,
        job: Callable[..., Scores],
        cases: dict[str, tuple[Any, ...]],
        seeds: Sequence[int] | Callable[[str], Sequence[int]],
    ) -> dict[str, list[Scores]]:
        """``job(*case, seed)`` for each named case and its seeds, kept in NAME.csv with the commit.

        With ``--only``, a run that the file has is repeated only if its name has one of the words.
        """
        rows = _read_runs(self.out / f"{self.name}.csv")
        wanted = {name: seeds(name) if callable(seeds) else seeds for name in cases}
        due = [
            (name, seed)
            for name in cases
            for seed in wanted[name]
            if self.only is None or any(x in name for x in self.only) or (name, seed) not in rows
        ]
        results = self.map(job, [(*cases[name], seed) for name, seed in due])
        for (name, seed), scores in zip(due, results, strict=True):
            cells = {key: f"{value:.6g}" for key, value in scores.items()}
            rows[name, seed] = {"run": name, "seed": str(seed), "commit": self.commit} | cells
            self.data(rows.values())  # after each run, so that a stopped benchmark loses little
        return {name: [_scores(rows[name, seed]) for seed in wanted[name]] for name in cases}

    def data(self, rows: Iterable[dict[str, Any]]) -> None:
        """Save raw results as NAME.csv."""
        rows = list(rows)
        with (self.out / f"{self.name}.csv").open("w", encoding="utf-8", newline="") as file:
            columns = list(dict.fromkeys(key for row in rows for key in row))
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)

    def write(self, *tables: str) -> None:
        """Print the tables. Put them on their page, or in NAME.md if out was given."""
        text = "\n\n".join([*tables, f"Measured on commit {self.commit}."]) + "\n"
        print(text)
        path = self.out / f"{self.name}.md"
        if self.out == RESULTS:
            path, (before, _, after) = page(self.name), section(self.name)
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


def page(name: str) -> Path:
    """The page that has a benchmark's tables."""
    for path in sorted(PAGES.glob("*.md")):
        if f"<!-- {name} -->\n" in path.read_text(encoding="utf-8"):
            return path
    raise LookupError(f"No page in {PAGES} has the lines <!-- {name} --> and <!-- /{name} -->.")


def section(name: str) -> tuple[str, str, str]:
    """A benchmark's page: up to its tables, those tables, and the rest."""
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, rest = page(name).read_text(encoding="utf-8").split(start)
    tables, after = rest.split(end)
    return before + start, tables, end + after


def _commit() -> str:
    """The checkout's commit, with a plus if its code has changed since."""

    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()

    try:
        changed = git("status", "--porcelain", "--", "*.py")
        return git("rev-parse", "--short", "HEAD") + ("+" if changed else "")
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _read_runs(path: Path) -> dict[tuple[str, int], dict[str, str]]:
    if not path.exists():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        return {(row["run"], int(row["seed"])): row for row in csv.DictReader(file)}


def _scores(row: dict[str, str]) -> Scores:
    return {k: float(x) for k, x in row.items() if x and k not in ("run", "seed", "commit")}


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
