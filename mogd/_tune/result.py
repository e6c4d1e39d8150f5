"""What `tune` returns, and its summary."""

import statistics
from typing import Any

from mogd._summary import printable
from mogd._tune.records import Record, best_of


class TuneResult:
    """What `tune` has found.

    Attributes:
        loss_weights: The weights of the best setting, for a plain sum or for ``loss_weights=``.
        best_score: Its score, as a mean over the seeds.
        best_params: What ``trial.suggest_*`` returned for it.
        study: The Optuna study, with a trial for each setting.
    """

    def __init__(self, records: list[Record], study: Any, *, maximize: bool) -> None:
        self._records = records
        self._best = best_of(records, maximize=maximize)
        self._maximize = maximize
        self.loss_weights = self._weights_of(self._best)
        self.best_score = self._best.score
        self.best_params = dict(self._best.params)
        self.study = study

    def __repr__(self) -> str:
        return f"TuneResult(loss_weights={self.loss_weights}, best_score={self.best_score})"

    def summary(self) -> str:
        """Return a table of the runs, how the best compares with the baseline, and its weights."""
        direction = "A higher score is better."
        if not self._maximize:
            direction = "A lower score is better. For an accuracy, give maximize=True."
        lines = [*self._table(), "", direction, *self._comparison()]
        if self._best.kind == "first":
            owner = "The goal's own run" if self._best.has_goal else "The balanced run"
            lines.append(
                f"{owner} was the best. Its weights changed on the way, so a fixed sum with them "
                "may end differently."
            )
        if self._best.kind == "search" and self._best is self._records[-1]:
            lines.append("The last run was the best, so a larger n_runs may gain more.")
        lines.append("The best of several scores is optimistic, so judge it on a test set.")
        entries = (f"{name!r}: {weight:.4g}" for name, weight in self.loss_weights.items())
        return "\n".join([*lines, f"loss_weights={{{', '.join(entries)}}}"])

    def _weights_of(self, record: Record) -> dict[str, float]:
        names = (name for other in self._records for name in other.loss_weights)
        return dict.fromkeys(names, 1.0) | record.loss_weights

    def _table(self) -> list[str]:
        params = list(dict.fromkeys(name for record in self._records for name in record.params))
        rows = [["run", "kind", *map(printable, [*self.loss_weights, *params]), "score", ""]]
        for number, record in enumerate(self._records, 1):
            weights = self._weights_of(record)
            cells = [str(number), kind_of(record)]
            cells += [f"{weights[name]:.3g}" for name in self.loss_weights]
            cells += [_cell(record.params.get(name, "")) for name in params]
            if record.is_complete:
                rows.append([*cells, _score(record), self._note(record)])
            else:
                rows.append([*cells, "failed", printable(record.error or "")])
        widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def _note(self, record: Record) -> str:
        if record is self._best:
            return "best"
        return "ties with the best" if self._is_tie(record) else ""

    def _is_tie(self, record: Record) -> bool:
        difference = abs(record.score - self.best_score)
        return difference <= (_spread(self._best, record) or 0.0)

    def _comparison(self) -> list[str]:
        lines = []
        baseline = next((record for record in self._records if record.kind == "baseline"), None)
        if baseline is self._best:
            lines.append("No run beat the baseline.")
        elif baseline and not baseline.is_complete:
            lines.append("The baseline's run failed, so there is nothing to compare with.")
        elif baseline:
            difference = abs(self.best_score - baseline.score)
            side = "above" if self._maximize else "below"
            sentence = f"The best score is {difference:.3g} {side} the baseline's"
            if (spread := _spread(self._best, baseline)) is not None:
                verdict = "a tie: within" if self._is_tie(baseline) else "more than"
                sentence += f", which is {verdict} the spread over the seeds, {spread:.3g}"
            lines.append(f"{sentence}.")
        if self.best_params:
            names = ", ".join(map(printable, self.best_params))
            lines.append(f"The runs also differ in {names}, so the weights may not be the cause.")
        if len(self._best.scores) < 2:
            lines.append("With one seed the spread is unknown. seeds=3 would measure it.")
        return lines


def kind_of(record: Record) -> str:
    """Return the word for a setting in the summary and in the lines of progress."""
    if record.kind != "first":
        return record.kind
    return "goal" if record.has_goal else "balanced"


def _spread(first: Record, second: Record) -> float | None:
    """Return the pooled standard deviation of two settings' scores, or None with one seed."""
    if len(first.scores) < 2:
        return None
    return statistics.fmean(statistics.variance(x.scores) for x in (first, second)) ** 0.5


def _score(record: Record) -> str:
    if len(record.scores) < 2:
        return f"{record.score:.5g}"
    return f"{record.score:.5g} +/- {statistics.stdev(record.scores):.2g}"


def _cell(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else printable(str(value))
