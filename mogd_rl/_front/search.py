"""``front``: many policies along the Pareto front, trained in parallel."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mogd_rl._config.config import Config, as_config
from mogd_rl._config.learning import FAR_SIGHTED
from mogd_rl._envs.task import Task
from mogd_rl._errors import InputError, RunError
from mogd_rl._front.aims import next_preferences, swept_weights
from mogd_rl._front.parallel import run_all
from mogd_rl._front.plan import FrontPlan, run_name
from mogd_rl._front.summary import summarise
from mogd_rl._learn.play import play
from mogd_rl._learn.span import alone, span
from mogd_rl._run.checks import checked_task
from mogd_rl._run.train import resume, train
from mogd_rl._show.report import Report
from mogd_rl._store.folder import CONFIG, choose_folder, locked

MAX_POINTS = 1000
_WAVES = 4  # each one learns from those before it. Not tied to the cores, so neither are results
_EPISODES = 32


def front(
    config: Config | Mapping[str, Any] | None = None,
    points: int = 7,
    *,
    jobs: int | None = None,
    verbose: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train policies along the front, as ``mogd-rl front`` does, and return ``front.json``.

    An ``mo-`` algorithm spreads preferences, and an ``so-`` one sweeps weights. A second call
    with the same settings and folder finishes what is missing.

    Args:
        config: The settings of each run. Its ``out`` is the folder that holds them all.
        points: The number of policies.
        jobs: Runs at a time. By default all cores, or all workers of joblib's active back end.
        verbose: Show the progress and the closing table.
        **settings: Fields of `Config`, which override those of ``config``.

    Raises:
        RunError: Some runs failed. The others are saved, and ``front.json`` lists them.
    """
    config = as_config(config, settings)
    if not 1 <= points <= MAX_POINTS or (jobs is not None and jobs < 1):
        raise InputError(f"Give from 1 to {MAX_POINTS} points, and at least 1 job.")
    if config.preference or config.weights:
        raise InputError("front chooses each run's preference or weights. Leave them out.")
    if "gamma" not in config.model_fields_set:
        config = config.replace(gamma=max(config.gamma, FAR_SIGHTED))
    task = checked_task(config)
    if len(task.interface.objectives) < 2:
        raise InputError(f"{config.env_name!r} has one reward, and so no front. Use train.")
    folder = choose_folder(config, "front", lambda folder: FrontPlan.exists(folder, config))
    with locked(folder):
        search = _Search(config, task, folder, jobs, Report(verbose))
        search.run(points)
        plan, failures = search.plan, search.failures
        result = summarise(search.config, task, plan, failures, folder, search.report)
    if failures:
        first = result["failed"][0]
        raise RunError(
            f"{len(failures)} of {points} runs failed. Run the same command again to finish them. "
            f"{first['run']}: {first['error']}"
        )
    return result


class _Search:
    """Chooses aims and trains their policies, wave by wave."""

    def __init__(
        self, config: Config, task: Task, folder: Path, jobs: int | None, report: Report
    ) -> None:
        self.config, self.task = config, task
        self.folder, self.jobs, self.report = folder, jobs, report
        self.plan, self.n = FrontPlan.open(folder, config), len(task.interface.objectives)
        self.failures: dict[str, str] = {}

    def run(self, points: int) -> None:
        plan = self.plan
        if points < len(plan.aims):
            raise InputError(f"This front has {len(plan.aims)} points already. Ask for no fewer.")
        plan.save(self.folder)
        self.report.say(
            f"{points} points of {self.config.algo} on {self.config.env_name}, in {self.folder}"
        )
        if not self.config.reference or (self.config.multi_objective and not self.config.ideal):
            self.config = self.config.replace(**span(self.config, self._anchors()))
        with self.report.progress(len(plan.results), points, "policies"):
            self._train_missing()
            while len(plan.aims) < points:
                plan.aims += self._next_aims(points).round(4).tolist()
                plan.save(self.folder)
                self._train_missing()

    def _anchors(self) -> list[list[list[float]]]:
        missing = [str(j) for j in range(self.n) if str(j) not in self.plan.anchors]
        if missing:
            self.report.say("Measuring each objective's range.")
        tasks = {key: (self.config, self.task, int(key)) for key in missing}
        for key, result in run_all(alone, tasks, self.jobs, self.failures):
            self.plan.anchors[key] = result
            self.plan.save(self.folder)
        if self.failures:
            raise RunError(
                f"Could not measure the objectives' ranges: {self.failures.popitem()[1]}"
            )
        return [self.plan.anchors[str(j)] for j in range(self.n)]

    def _next_aims(self, points: int) -> np.ndarray:
        plan, config = self.plan, self.config
        if not config.multi_objective:
            return swept_weights(self.n, points)[len(plan.aims) :]
        assert config.ideal and config.reference
        returns = [plan.anchors[key][1] for key in sorted(plan.anchors)] or [list(config.ideal)]
        returns += [plan.results[key]["mean_return"] for key in sorted(plan.results)]
        gains = (np.array(returns) - config.reference) / np.subtract(config.ideal, config.reference)
        count = min(max(2, 2 * round(points / _WAVES / 2)), points - len(plan.aims))
        return next_preferences(gains, np.array(plan.aims).reshape(-1, self.n), count)

    def _train_missing(self) -> None:
        tasks, kind = {}, "preference" if self.config.multi_objective else "weights"
        for k, aim in enumerate(self.plan.aims):
            if str(k) not in self.plan.results and str(k) not in self.failures:
                out = self.folder.absolute() / run_name(k)
                tasks[str(k)] = self.config.replace(out=out, **{kind: aim}), self.task
        for key, result in run_all(_train_point, tasks, self.jobs, self.failures):
            self.plan.results[key] = result
            self.plan.save(self.folder)
            self.report.advance(len(self.plan.results), result["mean_return"])


def _train_point(config: Config, task: Task) -> dict[str, Any]:
    assert config.out
    run = resume(config.out) if (config.out / CONFIG).exists() else train(config)
    result = asdict(play(run.policy, task, _EPISODES, 0, config.gamma))
    return {key: result[key] for key in ("mean_return", "mean_discounted_return")}
