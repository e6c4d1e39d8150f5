"""Runs in parallel through joblib, so that one that fails does not lose the others."""

from collections.abc import Callable, Iterator
from typing import Any

import joblib
from gymnasium.envs.registration import EnvSpec
from joblib.externals.loky import BrokenProcessPool

from mogd_rl._config.config import Config
from mogd_rl._envs.registry import adopt
from mogd_rl._envs.task import Task
from mogd_rl._errors import InputError, RunError
from mogd_rl._run.train import limited_threads


def run_all(
    job: Callable[[Config], Any],
    configs: dict[str, Config],
    task: Task,
    jobs: int | None,
    failures: dict[str, str],
) -> Iterator[tuple[str, Any]]:
    """Yield each config's key and ``job(config)`` as they come, or note its failure."""
    if not configs:
        return
    spec = task.recipe.maker if isinstance(task.recipe.maker, EnvSpec) else None
    calls = [joblib.delayed(_attempt)(key, job, config, spec) for key, config in configs.items()]
    config = next(iter(configs.values()))
    cores = max(config.threads, config.workers)  # that one run keeps busy
    # A licence for one copy may hold for the whole computer, and an instance may not travel.
    usual = 1 if task.most_copies else max(joblib.effective_n_jobs(-1) // cores, 1)
    options = {"n_jobs": jobs or usual, "batch_size": 1}
    try:
        parallel = joblib.Parallel(return_as="generator_unordered", **options)
    except ValueError:  # some back ends return only lists
        parallel = joblib.Parallel(**options)
    waiting = set(configs)
    try:
        for key, result, failure in parallel(calls):
            waiting.remove(key)
            if failure is None:
                yield key, result
            else:
                failures[key] = failure
    except BrokenProcessPool:
        # One dead process takes the pool with it. Alone, the other runs resume and finish.
        if len(configs) == 1:
            failures[waiting.pop()] = "Its process died, perhaps for lack of memory."
        for key in sorted(waiting):
            yield from run_all(job, {key: configs[key]}, task, jobs, failures)


def _attempt(
    key: str, job: Callable[..., Any], config: Config, spec: EnvSpec | None
) -> tuple[str, Any, str | None]:
    if spec:
        adopt(spec)
    try:
        with limited_threads(config.threads):
            return key, job(config), None
    except Exception as error:  # whatever an environment raises, the other runs go on
        own = isinstance(error, InputError | RunError)
        return key, None, str(error) if own else f"{type(error).__name__}: {error}"
