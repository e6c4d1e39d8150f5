"""A run of ours, judged at even shares of its steps."""

import time
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import mogd_rl
from benchmarks.harness import Scores

MARKS = 10


def marked(settings: dict[str, Any], judge: Callable[[mogd_rl.Policy, int], Scores]) -> Scores:
    """What ``judge`` makes of the latest checkpoint after each tenth, with the seconds up to then.

    They are the processor's, and leave the judging out.
    """
    scores: Scores = {}
    due, began = [*range(1, MARKS)], time.process_time()

    def mark(k: int, policy: mogd_rl.Policy) -> None:
        nonlocal began
        scores[f"seconds_{k}"] = (now := time.process_time()) - began
        scores.update(judge(policy, k))
        began += time.process_time() - now

    def watch(row: Scores) -> None:
        while due and row["steps"] > due[0] * settings["total_steps"] / MARKS:
            mark(due.pop(0), mogd_rl.load(folder))

    with TemporaryDirectory() as folder:
        mark(MARKS, mogd_rl.train(settings, out=folder, eval_episodes=0, callback=watch).policy)
    return scores
