"""What ``front`` leaves behind: ``front.json``, a picture and a table."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mogd_rl._config.config import Config
from mogd_rl._envs.task import Task
from mogd_rl._front import quality
from mogd_rl._front.plan import RESULT, FrontPlan, run_name
from mogd_rl._show.front import plot_front
from mogd_rl._show.report import Report, number
from mogd_rl._store.files import write_atomically


def summarise(
    config: Config,
    task: Task,
    plan: FrontPlan,
    failures: dict[str, str],
    folder: Path,
    report: Report,
) -> dict[str, Any]:
    """Judge the finished points, write the files, and return the contents of ``front.json``."""
    names, done = task.interface.objectives, sorted(map(int, plan.results))
    points = [
        {"run": run_name(k), "preference": plan.aims[k], **plan.results[str(k)]} for k in done
    ]
    scores: dict[str, float | None] = {"hypervolume": None, "igd": None}
    if points:
        returns = np.array([point["mean_return"] for point in points])
        discounted = np.array([point["mean_discounted_return"] for point in points])
        known, beaten = quality.known_front(task, config.gamma), quality.dominated(returns)
        for point, flag in zip(points, beaten.tolist(), strict=True):
            point["dominated"] = flag
        scores["hypervolume"] = quality.hypervolume(returns, config.reference)
        scores["igd"] = quality.igd(discounted, known)
        plot_front(
            folder / "front.png", names, returns if known is None else discounted, beaten, known
        )
        report.table(
            ["run", "preference" if config.multi_objective else "weights", *names, ""],
            map(_row, sorted(points, key=lambda point: point["mean_return"], reverse=True)),
        )
        report.say(", ".join(f"{key} {number(x)}" for key, x in scores.items() if x is not None))
    result = {
        "objectives": names,
        "algo": config.algo,
        "reference": list(config.reference or ()),
        **scores,
        "points": points,
        "failed": [{"run": run_name(int(k)), "error": error} for k, error in failures.items()],
    }
    write_atomically(folder / RESULT, json.dumps(result, indent=2).encode())
    report.say(f"Saved {folder / RESULT}" + " and front.png" * bool(points))
    return result


def _row(point: dict[str, Any]) -> list[Any]:
    aim = ",".join(f"{share:.2f}" for share in point["preference"])
    return [point["run"], aim, *point["mean_return"], "dominated" * point["dominated"]]
