"""``tune``, and the loop over its runs."""

import gc
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch

from mogd._inputs.objectives import Objectives
from mogd._inputs.setting import proportions
from mogd._summary import printable
from mogd._tune.pattern_search import next_setting
from mogd._tune.records import Record, Records, import_optuna, quiet_optuna
from mogd._tune.result import TuneResult, kind_of
from mogd._tune.trial import SearchError, Trial, WrongScoreError

_POLL_SECONDS = 0.5  # while waiting for another process's run
_RANDOM_TRIALS = 3  # before Optuna's TPE models the user's own parameters. Its default is ten
_MAX_ERROR_LENGTH = 120  # characters, in the summary


def tune(
    train: Callable[[Trial], Any],
    n_runs: int = 4,
    *,
    maximize: bool = False,
    baseline: Mapping[str, float] | None = None,
    seeds: int | Iterable[int] = 1,
    storage: Any = None,
    study_name: str = "mogd",
    verbose: bool = True,
) -> TuneResult:
    """Search the loss weights in a few whole runs, by any score. It needs Optuna.

    The first run finds weights by its goal, or else by balanced gradients. The second is the
    baseline, if there is one. The others are fixed sums around the best so far. A later run that
    fails is recorded, and the search goes on. After Ctrl-C the finished runs are returned.

    Args:
        train: One whole run, which returns its score. It builds its optimizer with
            ``trial.optimizer`` or ``trial.attach``, and seeds itself with ``trial.seed``.
        n_runs: The number of settings to try, with those that the study has already.
        maximize: Whether a higher score is better.
        baseline: Your own weights, by name. A loss that is left out has 1.
        seeds: The number of seeds, or the seeds themselves. Each setting runs once for each.
        storage: An Optuna storage or its URL, such as ``"sqlite:///search.db"``. The same call
            then goes on with a search that was stopped, or joins one that is running.
        study_name: The name of the study in that storage.
        verbose: Print a line for each run.
    """
    if not callable(train):
        raise TypeError(f"train is a {type(train).__name__}. Give a function of the trial.")
    least = 1 if baseline is None else 2
    if not (isinstance(n_runs, Integral) and n_runs >= least):
        raise ValueError(
            f"n_runs={n_runs!r}: give a whole number of at least {least}. A baseline is run 2."
        )
    weights = _checked_baseline(baseline)
    seed_list = _checked_seeds(seeds)
    with quiet_optuna():
        settings = {"maximize": bool(maximize), "baseline": weights, "seeds": seed_list}
        records = Records(storage, study_name, settings)
        search = _Search(train, int(n_runs), bool(maximize), weights, seed_list, records, verbose)
        try:
            search.run()
        except KeyboardInterrupt:
            if not any(record.is_complete for record in search.finished()):
                raise
            warnings.warn("The search was interrupted. Its finished runs are kept.", stacklevel=2)
        return TuneResult(search.finished(), records.study, maximize=bool(maximize))


def _checked_baseline(baseline: Any) -> dict[str, float] | None:
    if baseline is None:
        return None
    if not isinstance(baseline, Mapping):
        raise TypeError(
            f"baseline is a {type(baseline).__name__}. Give a dict of weights by the losses' "
            "names, or by their positions if they come as a list."
        )
    weights = proportions("baseline", Objectives(None), baseline).given
    return {str(name): weight for name, weight in weights.items() if weight is not None}


def _checked_seeds(seeds: Any) -> list[int]:
    listed = list(range(seeds)) if isinstance(seeds, Integral) else seeds
    listed = list(listed) if isinstance(listed, Iterable) else []
    are_whole = all(isinstance(seed, Integral) for seed in listed)
    if not (listed and are_whole and len(set(listed)) == len(listed)):
        raise ValueError(f"seeds={seeds!r}: give a count of at least 1, or distinct whole numbers.")
    return [int(seed) for seed in listed]


class _RunFailedError(Exception):
    """A run has failed and is recorded. Optuna marks its trial, and the search goes on."""


@dataclass
class _Search:
    train: Callable[[Trial], Any]
    n_runs: int
    maximize: bool
    baseline: dict[str, float] | None
    seeds: list[int]
    records: Records
    verbose: bool

    def finished(self) -> list[Record]:
        return [x for x in self.records.read() if x and (x.is_complete or x.error is not None)]

    def run(self) -> None:
        while len(self.finished()) < self.n_runs:
            if len(self.records.read()) < self.n_runs:
                self.records.study.optimize(self._objective, n_trials=1, catch=_RunFailedError)
            else:  # other processes have the last runs
                time.sleep(_POLL_SECONDS)

    def _objective(self, optuna_trial: Any) -> float:
        """Choose a setting, and run it for each seed that it lacks."""
        self.records.claim(optuna_trial)
        position, record = self._choose(optuna_trial.number)
        self.records.write(optuna_trial, record)
        samplers = import_optuna().samplers
        sampler = samplers.TPESampler(n_startup_trials=_RANDOM_TRIALS, seed=optuna_trial.number)
        if record.params:  # those of the seeds that an earlier trial has finished
            sampler = samplers.PartialFixedSampler(record.params, sampler)
        self.records.study.sampler = sampler

        for seed in self.seeds[len(record.scores) :]:
            self._run_once(optuna_trial, record, seed)
            record.params = dict(optuna_trial.params) or record.params
            record.is_complete = len(record.scores) == len(self.seeds)
            self.records.write(optuna_trial, record)
            self._report(position, record, seed)
            _free_memory()
            if record.error is not None:
                raise _RunFailedError
        for name, weight in record.loss_weights.items():
            if weight > 0:  # so that Optuna's plots show the weights
                optuna_trial.suggest_float(f"loss_weight/{name}", weight, weight, log=True)
        return record.score

    def _choose(self, trial_number: int) -> tuple[int, Record]:
        """Return a setting and its place in the search. Each trial waits for the earlier ones."""
        while True:
            earlier = self.records.read(before=trial_number)
            if len(earlier) >= self.n_runs:
                raise import_optuna().TrialPruned  # another process has taken the last run
            known = [record for record in earlier if record]
            if len(known) == len(earlier) and (record := self._next_setting(known)):
                stopped = self.records.stopped(before=trial_number)
                begun = (old for old in stopped if _is_same_setting(old, record))
                return len(earlier) + 1, next(begun, record)
            time.sleep(_POLL_SECONDS)

    def _next_setting(self, earlier: list[Record]) -> Record | None:
        """Return the next setting, or None while that depends on a first run in progress."""
        by_kind = {record.kind: record for record in earlier}
        if "first" not in by_kind:
            return Record("first")
        if self.baseline is not None and "baseline" not in by_kind:
            return Record("baseline", dict(self.baseline))
        if not by_kind["first"].is_complete:
            return None
        return next_setting(earlier, maximize=self.maximize)

    def _run_once(self, optuna_trial: Any, record: Record, seed: int) -> None:
        """Add one seed's score to the record, or the reason why there is none."""
        is_first = record.kind == "first"
        weights = None if is_first else record.loss_weights
        trial = Trial(optuna_trial, seed, weights, self.baseline or ())
        try:
            score = _as_score(self.train(trial))
            trial._finished_optimizer()
            if not math.isfinite(score):
                raise ValueError(f"train returned {score}. Check the run and its score.")
        except Exception as error:
            if is_first or isinstance(error, SearchError):
                raise
            record.error = f"{type(error).__name__}: {error}"[:_MAX_ERROR_LENGTH]
            return
        if is_first:
            _add_findings(record, trial)
        record.scores = [*record.scores, score]

    def _report(self, position: int, record: Record, seed: int) -> None:
        if not self.verbose:
            return
        weights = ", ".join(f"{printable(k)} {w:.3g}" for k, w in record.loss_weights.items())
        if record.kind == "first" and len(record.scores) > 1:
            weights += " (the mean over the seeds so far)"
        outcome = f"score {record.scores[-1]:.5g}" if record.error is None else record.error
        run = f"Run {position} of {self.n_runs} ({kind_of(record)}, seed {seed})"
        print(f"{run}: {printable(outcome)}, with {weights or 'the plain sum'}", flush=True)


def _as_score(result: Any) -> float:
    is_one_number = hasattr(result, "__float__") and math.prod(getattr(result, "shape", ())) == 1
    if not is_one_number:
        raise WrongScoreError(
            f"train returned {type(result).__name__}. Return one number, such as an accuracy."
        )
    return float(result.item() if hasattr(result, "item") else result)


def _add_findings(record: Record, trial: Trial) -> None:
    """Take in one seed's weights, as a running geometric mean, and its shares."""
    weights, shares, record.has_goal = trial._findings()
    part = 1 / (len(record.scores) + 1)
    record.loss_weights = {
        name: (record.loss_weights.get(name) or weight) ** (1 - part) * weight**part
        for name, weight in weights.items()
    }
    record.shares = {
        name: (1 - part) * record.shares.get(name, share) + part * share
        for name, share in shares.items()
    }


def _is_same_setting(old: Record, new: Record) -> bool:
    return old.kind == new.kind and (old.kind != "search" or old.loss_weights == new.loss_weights)


def _free_memory() -> None:
    """Models and trainers refer to themselves, so only a collection frees them."""
    gc.collect()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
