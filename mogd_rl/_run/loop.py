"""The loop of a run that has a folder: train, evaluate, log, save."""

import time
from contextlib import ExitStack, closing
from dataclasses import asdict
from typing import Any

import numpy as np

from mogd_rl import _ranks
from mogd_rl._config.config import Config
from mogd_rl._envs.task import Task
from mogd_rl._errors import Interrupted
from mogd_rl._learn.play import Evaluation
from mogd_rl._learn.trainer import Trainer
from mogd_rl._run.signals import deferred_signals
from mogd_rl._show.report import Report
from mogd_rl._store.checkpoint import write_checkpoint
from mogd_rl._store.metrics import History, MetricsWriter
from mogd_rl._text import quoted

CHECKPOINT_SECONDS = 120
_CHECKPOINTS, _ROWS = 10, 100  # in a run, at least
_EVALUATION_SHARE = 0.05  # of the training steps


class Loop:
    """Drives a trainer to its end. Every rank runs it, and rank 0 writes."""

    def __init__(self, trainer: Trainer, config: Config, task: Task, report: Report) -> None:
        assert config.out
        self.trainer, self.task, self.folder, self.report = trainer, task, config.out, report
        self.config, self.writes = config, _ranks.index() == 0
        self.history = History(task.interface.objectives, self.config.multi_objective)
        self.before: Evaluation | None = None
        self.after: Evaluation | None = None
        self._writer: MetricsWriter | None = None
        self._saved_at = 0.0

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        if not self.trainer.load_state_dict(state) and not self.trainer.done:
            self.report.say(
                "The state of these environments could not be saved, so new episodes start."
            )
        self.history.load_state_dict(state["history"])
        self.before, self.after = (x and Evaluation(**x) for x in state["evaluations"])

    def run(self) -> None:
        """Train until the last step, or save and raise `Interrupted` at a signal."""
        trainer, config = self.trainer, self.config
        rollouts = trainer.total_steps // trainer.batch_size
        interval = max(rollouts // _CHECKPOINTS, 1) * trainer.batch_size
        with ExitStack() as stack:
            signals = stack.enter_context(deferred_signals())
            if self.writes:
                writer = MetricsWriter(self.folder, self.history, config.tensorboard)
                self._writer = stack.enter_context(closing(writer))
            if not self.history.rows:
                self._log(evaluate=True)
                self.before = self.after
            self._save()
            stack.enter_context(self.report.progress(trainer.steps, trainer.total_steps, "steps"))
            while not trainer.done:
                self.history.finished += trainer.iterate()
                evaluate = self._crossed(config.evaluations)
                if evaluate or self._crossed(_ROWS):
                    self._log(evaluate=evaluate)
                overdue = time.monotonic() - self._saved_at > CHECKPOINT_SECONDS
                signal, overdue = _ranks.largest(np.array([max(signals, default=0), overdue]))
                if signal or overdue or trainer.done or trainer.steps % interval == 0:
                    self._save()
                if signal and not trainer.done:
                    raise Interrupted(
                        f"Stopped and saved at step {trainer.steps:,}. Go on with: mogd-rl resume "
                        f"{quoted(self.folder)}",
                        int(signal),
                    )

    def _crossed(self, parts: int) -> bool:
        """Whether the last rollout ended one of so many equal parts of the run."""
        size, total = self.trainer.batch_size, self.trainer.total_steps
        return self.trainer.steps * parts // total > (self.trainer.steps - size) * parts // total

    def _log(self, *, evaluate: bool) -> None:
        config, evaluation = self.config, None
        if evaluate and config.eval_episodes and self.writes:
            budget = int(_EVALUATION_SHARE * config.total_steps / config.evaluations)
            evaluation = self.trainer.evaluate(config.eval_episodes, budget=budget)
            self.after = evaluation
        row = self.history.add_row(self.trainer, evaluation)
        if self._writer:
            self._writer.write(row)
        returns = [row.get(f"return/{name}") for name in self.history.objectives]
        self.report.advance(self.trainer.steps, None if None in returns else returns)

    def _save(self) -> None:
        state = self.trainer.state_dict() | {
            "config": self.config.model_dump(mode="json", exclude={"out"}),
            "interface": asdict(self.task.interface),
            "history": self.history.state_dict(),
            "evaluations": [x and asdict(x) for x in (self.before, self.after)],
        }
        if self.writes:
            write_checkpoint(self.folder, state)
        self._saved_at = time.monotonic()
