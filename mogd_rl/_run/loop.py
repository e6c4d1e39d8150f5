"""The loop of a run that has a folder: train, evaluate, log, save."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

import numpy as np

from mogd_rl import _ranks
from mogd_rl._config.config import Config
from mogd_rl._envs.task import Task
from mogd_rl._errors import Interrupted
from mogd_rl._learn.budget import BETWEEN, FIRST, LAST, TRIAL
from mogd_rl._learn.evaluation import Evaluation
from mogd_rl._learn.trainer import Trainer
from mogd_rl._run.alarms import (
    RunningTotals,
    left_behind,
    warn_of_drawn_actions,
    warn_of_floors,
    warn_of_gaming,
    warn_of_silent_goal,
)
from mogd_rl._run.signals import deferred_signals
from mogd_rl._show.report import Report
from mogd_rl._store.checkpoint import write_checkpoint
from mogd_rl._store.metrics import History, MetricsWriter, Row
from mogd_rl._store.replay import ReplayFiles
from mogd_rl._text import quoted

Callback = Callable[[Row], object]
CHECKPOINT_SECONDS = 120
_CHECKPOINTS, _ROWS = 10, 100  # in a run, at least
_LONG_EPISODE = 50  # steps. A run too short for this is only a trial
_STRETCH = 0.1  # of a run, whose training episodes stand for its start and for its end


class Loop:
    """Drives a trainer to its end. Every rank runs it, and rank 0 writes."""

    def __init__(
        self,
        trainer: Trainer,
        config: Config,
        task: Task,
        report: Report,
        callback: Callback | None,
    ) -> None:
        assert config.out
        self.trainer, self.task, self.folder, self.report = trainer, task, config.out, report
        self.config, self.writes = config, _ranks.index() == 0
        weighted = config.multi_objective and not config.conditioned
        self.history = History(task.interface.objectives, weighted, trainer.agent.aids)
        self.before: Evaluation | None = None
        self.after: Evaluation | None = None
        replay = trainer.agent.replay
        self._replay = ReplayFiles(self.folder, replay) if replay else None
        self._writer: MetricsWriter | None = None
        self._callback, self._saved_at, self._warned = callback, 0.0, False

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        if not self.trainer.load_state_dict(state) and not self.trainer.done:
            self.report.say(
                "The state of these environments could not be saved, so new episodes start."
            )
        if self._replay:
            self._replay.restore(state["replay"], needed=not self.trainer.done)
        self.history.load_state_dict(state["history"])
        self.before, self.after = (x and Evaluation(**x) for x in state["evaluations"])

    def run(self, announce: Callable[[float], None] | None = None) -> None:
        """Train to the end or the callback's stop. At a signal, save and raise `Interrupted`.

        ``announce`` gets the length of the first evaluation's episodes.
        """
        trainer, config, totals = self.trainer, self.config, RunningTotals(self.task)
        rollouts = trainer.total_steps // trainer.rollout_size
        interval = max(rollouts // _CHECKPOINTS, 1) * trainer.rollout_size
        with ExitStack() as stack:
            signals = stack.enter_context(deferred_signals())
            if self.writes:
                writer = MetricsWriter(self.folder, self.history, config.tensorboard)
                self._writer = stack.enter_context(closing(writer))
            stop = False
            if not self.history.rows:
                stop = self._log(FIRST)
                self.before = self.after
                if self.config.eval_episodes:
                    trainer.agent.outcomes.expect(self._length())
                if announce and self.before:
                    announce(self.before.mean_length)
            self._save()
            stop = bool(_ranks.largest(np.array([stop]))[0])
            stack.enter_context(self.report.progress(trainer.steps, trainer.total_steps, "steps"))
            while not (trainer.done or stop):
                totals.check(rollout := trainer.iterate())
                self.history.finished += rollout.finished
                if (share := self._evaluation_due()) or self._crossed(_ROWS):
                    stop = self._log(share)
                    self._warn_if_blind()
                overdue = time.monotonic() - self._saved_at > CHECKPOINT_SECONDS
                news = np.array([max(signals, default=0), overdue, stop])
                signal, overdue, stop = _ranks.largest(news)
                if stop and not share:
                    self._evaluate(LAST)  # `after` is to be of the policy that is returned
                if signal or overdue or stop or trainer.done or trainer.steps % interval == 0:
                    self._save()
                if signal and not trainer.done:
                    raise Interrupted(
                        f"Stopped and saved at step {trainer.steps:,}. Go on with: mogd-rl resume "
                        f"{quoted(self.folder)}",
                        int(signal),
                    )

    def _length(self) -> float:
        """Of the latest evaluation's episodes, which only rank 0 has seen."""
        return float(_ranks.largest(np.array([self.after.mean_length if self.after else 0.0]))[0])

    def _stride(self) -> int:
        """Of the evaluations on the way, every so-manieth is made."""
        return self.trainer.budget.stride(BETWEEN / self.config.evaluations, self._length())

    def _evaluation_due(self) -> float:
        """The share of the run's steps that an evaluation may take now, or 0."""
        trainer, parts = self.trainer, self.config.evaluations
        if trainer.done or not self._crossed(parts):
            return LAST * trainer.done
        stride, moments = self._stride(), (trainer.steps - trainer.rollout_size, trainer.steps)
        before, now = (x * parts // trainer.total_steps // stride for x in moments)
        return (now > before) * stride * BETWEEN / parts

    def warn(self) -> None:
        """Of what the closing table of a finished run does not show."""
        history, config = self.history, self.config
        first, last = history.stretch(0, _STRETCH), history.stretch(1 - _STRETCH, 1)
        if ending := self.after or last:
            warn_of_floors(config.at_least, self.before or first or ending, ending)
        if self.trainer.steps < TRIAL:
            return
        if (goal := self.trainer.agent.goal) and goal.says.found is None:
            warn_of_silent_goal(str(config.goal))
        if config.equal_say and last and (opening := history.opening()):
            warn_of_gaming(opening, last, config.at_least)
        if self.after and last and left_behind(self.after, last, history.sizes()):
            drawn = self.trainer.evaluate(self.after.episodes, stochastic=True)
            warn_of_drawn_actions(self.after, drawn, history.sizes())

    def _warn_if_blind(self) -> None:
        """Once, halfway through the run. If the length is known, the rewards so far stand in."""
        config, known = self.config, self.trainer.agent.outcomes.length
        steered = config.preference or config.at_least or config.conditioned
        long = self.trainer.steps > _LONG_EPISODE * config.n_envs and not known
        if steered and long and self._crossed(2) and not (self.history.episodes or self._warned):
            self._warned = True
            warnings.warn(
                f"No episode has ended in {self.trainer.steps:,} steps, and preferences and floors "
                "go by episodes' returns. Set max_episode_steps in env_kwargs.",
                stacklevel=1,
            )

    def _crossed(self, parts: int) -> bool:
        """Whether the last rollout ended one of so many equal parts of the run."""
        size, total = self.trainer.rollout_size, self.trainer.total_steps
        return self.trainer.steps * parts // total > (self.trainer.steps - size) * parts // total

    def _evaluate(self, share: float) -> Evaluation | None:
        config = self.config
        if not (config.eval_episodes and self.writes):
            return None
        budget = self.trainer.budget.steps(share)
        self.after = self.trainer.evaluate(config.eval_episodes, budget=budget)
        return self.after

    def _log(self, share: float) -> bool:
        """Add a row, with an evaluation if it has a share. Returns whether the run is to stop."""
        evaluation = self._evaluate(share) if share else None
        row = self.history.add_row(self.trainer, evaluation)
        if self._writer:
            self._writer.write(row)
        returns = [row.get(f"return/{name}") for name in self.history.objectives]
        self.report.advance(self.trainer.steps, None if None in returns else returns)
        answer = self._callback(dict(row)) if self._callback and self.writes else None
        return answer is False or answer is np.False_

    def _save(self) -> None:
        state = self.trainer.state_dict() | {
            "config": self.config.stored(),
            "interface": asdict(self.task.interface),
            "history": self.history.state_dict(),
            "evaluations": [x and asdict(x) for x in (self.before, self.after)],
        }
        if self.writes:
            if self._replay:
                state["replay"] = self._replay.write()
            write_checkpoint(self.folder, state)
            if self._replay:
                self._replay.tidy()
        self._saved_at = time.monotonic()
