"""How many steps a run will take from the simulator in all, to be said before it trains."""

import warnings
from collections.abc import Callable

import torch

from mogd_rl import _ranks
from mogd_rl._config.config import Config
from mogd_rl._envs.task import Task
from mogd_rl._learn.budget import BETWEEN, FIRST, LAST, Budget
from mogd_rl._learn.play import play
from mogd_rl._learn.span import span_steps
from mogd_rl._policy.policy import Policy
from mogd_rl._show.report import Report

# A silent run warns if it takes this many times its total_steps, and so many steps more.
_OVERRUN, _MANY_STEPS = 1.25, 10_000


def first_length(config: Config, task: Task) -> float:
    """Play one episode of an untrained policy, and count it among the task's first steps."""
    with torch.random.fork_rng(devices=[]):
        policy = Policy(
            task.interface, config, config.seed, config.device, squashed=config.off_policy
        )
    with warnings.catch_warnings(action="ignore"):  # the run itself repeats what matters
        length = play(policy, task, 1, 0, config.gamma).mean_length
    task.inspected += round(length)
    return length


def run_steps(config: Config, task: Task, length: float) -> float:
    """All steps of one run, if episodes have that length."""
    budget, most = Budget(config, task), config.eval_episodes
    steps = budget.training + budget.comparing(length)
    if most:
        share = BETWEEN / config.evaluations
        stride = budget.stride(share, length)
        between = (config.evaluations - 1) // stride * budget.episodes(share * stride, most, length)
        ends = budget.episodes(FIRST, most, length) + budget.episodes(LAST, most, length)
        steps += length * (between + ends)
    if config.lacks_span:
        steps += span_steps(config, task, length)
    return steps


def announce(
    steps: Callable[[float], float],
    length: float,
    task: Task,
    asked: int,
    report: Report,
    runs: int = 1,
) -> None:
    """Say the ``steps`` for episodes of this length, and for those of the time limit.

    A front is expected to take as many as so many ``runs``.
    """
    now, most = (round(task.inspected + steps(x)) for x in (length, task.time_limit or length))
    text = (
        f"The simulator will take about {now:,} steps in all, for total_steps of {asked:,}, if "
        f"episodes stay {length:.0f} long."
    )
    report.say(text + f" At their time limit it is {most:,}." * (most > 1.05 * now))
    far = now > max(_OVERRUN * runs * asked, runs * asked + _MANY_STEPS)
    if far and report.console.quiet and not (task.batched or _ranks.index()):
        warnings.warn(
            f"{text} To spend fewer, give eval_episodes=0, shorter episodes, fewer points of a "
            "front, or the reference and ideal of a preference.",
            stacklevel=1,
        )
