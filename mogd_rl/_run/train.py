"""``train`` and ``resume``: from a config or a folder to a finished run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from mogd_rl import _ranks
from mogd_rl._config.config import Config, as_config, make_config
from mogd_rl._config.file import as_toml, read_settings
from mogd_rl._config.learning import Learning
from mogd_rl._envs.copies import global_seed
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.task import Task
from mogd_rl._errors import InputError
from mogd_rl._learn.play import Evaluation
from mogd_rl._learn.span import alone, span
from mogd_rl._learn.trainer import Trainer
from mogd_rl._policy.policy import Policy
from mogd_rl._run.checks import checked_task
from mogd_rl._run.loop import Loop
from mogd_rl._show.report import Report
from mogd_rl._store.checkpoint import has_checkpoint, read_checkpoint
from mogd_rl._store.files import write_atomically
from mogd_rl._store.folder import CONFIG, choose_folder, locked, refuse_used


@dataclass(frozen=True)
class Run:
    """A finished run. It can stand wherever a path to its folder can.

    Attributes:
        folder: Where it was saved.
        config: Its settings.
        steps: The environment steps that it took.
        policy: The trained policy.
        before: The untrained policy's evaluation, if there was one.
        after: The trained policy's.
    """

    folder: Path
    config: Config = field(repr=False)
    steps: int
    policy: Policy = field(repr=False)
    before: Evaluation | None
    after: Evaluation | None

    def __fspath__(self) -> str:
        return str(self.folder)


def train(
    config: Config | Mapping[str, Any] | None = None, *, verbose: bool = False, **settings: Any
) -> Run:
    """Train a policy in a new run folder, as ``mogd-rl train`` does.

    Args:
        config: The settings.
        verbose: Show the progress and the closing table.
        **settings: Fields of `Config`, which override those of ``config``.

    Raises:
        InputError: The settings, the environment or the folder cannot be used.
        RunError: The run failed on the way. `resume` goes on from its last checkpoint.
        Interrupted: Ctrl-C or SIGTERM came, and the run was saved.
    """
    config = as_config(config, settings)
    with _ranks.joined(), ExitStack() as stack:
        task = checked_task(config)
        text = as_toml(config).encode()

        def claim() -> Path:
            folder = choose_folder(config, str(config.seed))
            stack.enter_context(locked(folder))
            refuse_used(folder)
            write_atomically(folder / CONFIG, text)
            return folder

        return _run(config, task, _ranks.by_first(claim), None, verbose)


def resume(
    folder: str | os.PathLike[str], total_steps: int | None = None, *, verbose: bool = False
) -> Run:
    """Go on with a run from its latest checkpoint.

    Args:
        folder: The run folder.
        total_steps: A new length for the whole run, to extend it.
        verbose: As for `train`.
    """
    path = Path(folder)
    if not (has_checkpoint(path) or (path / CONFIG).is_file()):
        raise InputError(f"There is no run in {str(path)!r}. Give the --out folder of a run.")
    with _ranks.joined(), ExitStack() as stack:
        _ranks.by_first(lambda: stack.enter_context(locked(path)))
        state = read_checkpoint(path) if has_checkpoint(path) else None
        config = make_config(state["config"] if state else read_settings(path / CONFIG))
        if total_steps is not None:
            config = config.replace(total_steps=total_steps)
            if state and total_steps <= state["steps"] - config.n_envs * config.n_steps:
                raise InputError(
                    f"The run has already taken {state['steps']:,} steps. total_steps counts from "
                    "its start, so give a larger number."
                )
        task = checked_task(config)
        if state:
            saved = Interface(**state["interface"])
            task.interface.check_matches(saved)
            task.interface = saved
        return _run(config, task, path, state, verbose)


def _run(config: Config, task: Task, folder: Path, state: Any, verbose: bool) -> Run:
    report, steps = Report(verbose and _ranks.index() == 0), state["steps"] if state else 0
    names = task.interface.objectives
    report.say(f"{config.algo} on {config.env}, objectives {', '.join(names)}, in {folder}")

    with torch_threads(config.threads):
        if config.preference and not (config.ideal and config.reference):
            report.say("Measuring each objective's range. --ideal and --reference skip this.")
            runs = [alone(Learning.of(config), task, j) for j in range(len(names))]
            config = config.replace(**span(config, _ranks.gather(runs)[0]))  # one span for all
        config = config.replace(out=folder)
        _ranks.by_first(lambda: write_atomically(folder / CONFIG, as_toml(config).encode()))
        seed = config.seed + steps + _ranks.index()
        with global_seed(seed), closing(Trainer(Learning.of(config), task, steps)) as trainer:
            trainer.agent.policy.config = config
            loop = Loop(trainer, config, task, report)
            if state:
                loop.restore(state)
            loop.run()
    if loop.before and loop.after:
        report.comparison(loop.before, loop.after)
    if _ranks.index() == 0:
        from mogd_rl._show.curves import plot

        report.say(f"Learning curves: {plot([folder])}")
    return Run(folder, config, trainer.steps, trainer.agent.policy, loop.before, loop.after)


@contextmanager
def torch_threads(n: int) -> Iterator[None]:
    """Use so many threads for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(n)
    try:
        yield
    finally:
        torch.set_num_threads(before)
