"""The run's history: ``metrics.csv``, and TensorBoard's copy of it."""

import csv
import io
import math
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mogd_rl._errors import InputError
from mogd_rl._learn.play import Evaluation
from mogd_rl._learn.trainer import Trainer
from mogd_rl._store.files import write_atomically, write_error
from mogd_rl._store.folder import METRICS

Row = dict[str, float]
_COUNTS = ("steps", "episodes")  # the columns of whole numbers


class History:
    """The rows so far. Checkpoints hold them, so a resumed run neither repeats nor loses one."""

    def __init__(self, objectives: list[str], weighted: bool) -> None:
        self.objectives, self.weighted = objectives, objectives if weighted else []
        self.rows: list[np.ndarray] = []  # by `columns`, with NaN for an empty cell
        self.episodes = 0
        self.finished = np.zeros(2 + len(objectives))  # since the last row

    @cached_property
    def columns(self) -> list[str]:
        """The header. Its prefixes keep a spreadsheet from taking a name for a formula."""
        return [
            "steps",
            "episodes",
            "length",
            *(f"return/{name}" for name in self.objectives),
            "eval_length",
            *(f"eval_return/{name}" for name in self.objectives),
            *(f"{kind}/{name}" for kind in ("weight", "grad_norm") for name in self.weighted),
            *(f"cosine/{a}/{b}" for a, b in combinations(self.weighted, 2)),
            "stationarity",
            "critic_loss",
            "lr",
        ]

    def add_row(self, trainer: Trainer, evaluation: Evaluation | None) -> Row:
        """Sum up the steps since the last row."""
        count, length, *returns = self.finished.tolist()
        self.episodes += round(count)
        self.finished = np.zeros_like(self.finished)
        row: Row = {"steps": trainer.steps, "episodes": self.episodes}
        if count:
            row |= self._means("", length / count, [total / count for total in returns])
        if evaluation:
            row |= self._means("eval_", evaluation.mean_length, evaluation.mean_return)
        if trainer.steps:
            for key, value in trainer.agent.diagnostics().items():
                kind, *positions = key.split("/")
                if self.weighted or not positions:
                    row["/".join([kind, *(self.weighted[int(j)] for j in positions)])] = value
        self.rows.append(self._cells(row))
        return row

    def column(self, name: str) -> np.ndarray:
        """The cells so far that are not empty."""
        cells = np.array(self.rows)[:, self.columns.index(name)]
        return cells[~np.isnan(cells)]

    def _cells(self, row: Row) -> np.ndarray:
        return np.array([row.get(column, math.nan) for column in self.columns])

    def _means(self, prefix: str, length: float, returns: list[float]) -> Row:
        names = [f"{prefix}return/{name}" for name in self.objectives]
        return {f"{prefix}length": length, **dict(zip(names, returns, strict=True))}

    def state_dict(self) -> dict[str, Any]:
        """The rows, and the episodes that are in none yet."""
        # A tensor is saved as one block of memory, where lists would be pickled number by number.
        rows = torch.from_numpy(np.array(self.rows))
        return {"rows": rows, "episodes": self.episodes, "finished": self.finished.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        rows, self.episodes = state["rows"], state["episodes"]
        # Format 1 has a dict for each row.
        self.rows = list(map(self._cells, rows) if isinstance(rows, list) else rows.numpy())
        self.finished = np.array(state["finished"])


class MetricsWriter:
    """Writes a history anew, and then each further row."""

    def __init__(self, folder: Path, history: History, tensorboard: bool) -> None:
        self.path, self.columns, self.board = folder / METRICS, history.columns, None
        rows = (zip(self.columns, cells.tolist(), strict=True) for cells in history.rows)
        known = [{key: x for key, x in row if not math.isnan(x)} for row in rows]
        write_atomically(self.path, self._encoded([{key: key for key in self.columns}, *known]))
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            stale = int(known[-1]["steps"]) + 1 if known else None
            self.board = SummaryWriter(str(folder / "tensorboard"), purge_step=stale)

    def write(self, row: Row) -> None:
        """Append one row."""
        try:
            with self.path.open("ab") as file:
                file.write(self._encoded([row]))
        except OSError as error:
            raise write_error(self.path, error) from error
        if self.board:
            for key, value in row.items():
                self.board.add_scalar(key, value, int(row["steps"]))

    def close(self) -> None:
        """Flush TensorBoard's file."""
        if self.board:
            self.board.close()

    def _encoded(self, rows: list[Any]) -> bytes:
        text = io.StringIO()
        writer = csv.DictWriter(text, self.columns)
        for row in rows:
            counts = {key: int(row[key]) for key in _COUNTS if isinstance(row[key], float)}
            writer.writerow(row | counts)
        return text.getvalue().encode(errors="backslashreplace")


def read_metrics(folder: Path) -> dict[str, np.ndarray]:
    """Each column of a run's file, with NaN for an empty cell."""
    path = folder / METRICS
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        whole = [row for row in rows if len(row) == len(header)]  # a kill may cut the last one
        table = np.array([[float(cell) if cell else math.nan for cell in row] for row in whole])
        columns = dict(zip(header, table.reshape(-1, len(header)).T, strict=True))
        return {"steps": columns["steps"], **columns}
    except OSError as error:
        raise InputError(
            f"Cannot read {str(path)!r}: {error.strerror}. Give a run folder."
        ) from None
    except (ValueError, KeyError, csv.Error):
        raise InputError(f"{str(path)!r} is damaged. mogd-rl resume writes it again.") from None
