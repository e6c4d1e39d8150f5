"""Copies of a slow environment, spread over subprocesses."""

import multiprocessing
import signal
import traceback
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np

from mogd_rl._envs.copies import Actions, Envs, Step, global_seed
from mogd_rl._errors import RunError


class Workers:
    """The `Envs` protocol, with each subprocess holding some of the copies."""

    def __init__(self, open_copies: Callable[[int], Envs], n: int, workers: int) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would inherit torch's threads
        self.parts = [slice(p[0], p[-1] + 1) for p in np.array_split(range(n), min(workers, n))]
        self.pipes, self.processes = [], []
        for part in self.parts:
            ours, theirs = context.Pipe()
            recipe = cloudpickle.dumps((open_copies, int(part.stop - part.start)))
            process = context.Process(target=_serve, args=(theirs, recipe), daemon=True)
            process.start()
            theirs.close()
            self.pipes.append(ours)
            self.processes.append(process)

    def reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Start copy i with ``seed + i``."""
        starts = self._ask("reset", [(seed + int(part.start),) for part in self.parts])
        observations, masks = map(np.concatenate, zip(*starts, strict=True))
        return observations, masks

    def step(self, actions: Actions) -> Step:
        """Step every copy."""
        steps = self._ask("step", [(actions[part],) for part in self.parts])
        return Step(*(np.concatenate(field) for field in zip(*steps, strict=True)))

    def state_dict(self) -> Any:
        """Each subprocess's state, or None."""
        states = self._ask("state_dict", [()] * len(self.parts))
        return None if states[0] is None else states

    def load_state_dict(self, state: Any) -> None:
        """Restore ``state_dict``."""
        self._ask("load_state_dict", [(part,) for part in state])

    def close(self) -> None:
        """End the subprocesses."""
        for pipe in self.pipes:
            pipe.close()
        for process in self.processes:
            process.join(5)
            process.kill()

    def _ask(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        try:
            for pipe, given in zip(self.pipes, arguments, strict=True):
                pipe.send((method, given))
            answers = [pipe.recv() for pipe in self.pipes]
        except (EOFError, OSError) as error:
            raise RunError(
                "An environment's subprocess died. Try workers=0 to see why. A script that uses "
                'workers must start the run under `if __name__ == "__main__":`.'
            ) from error
        for failure, _ in answers:
            if failure:
                raise RunError(f"The environment failed in a subprocess: {failure}")
        return [answer for _, answer in answers]


def _serve(pipe: Connection, recipe: bytes) -> None:
    # The trainer decides when to stop. If it dies, the pipe closes.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    open_copies, n = cloudpickle.loads(recipe)
    with closing(open_copies(n)) as envs, suppress(EOFError, ConnectionError):
        method, arguments = pipe.recv()
        with global_seed(arguments[0] if method == "reset" else 0):
            while True:
                try:
                    answer = None, getattr(envs, method)(*arguments)
                except Exception as error:
                    answer = "".join(traceback.format_exception_only(error)).strip(), None  # type: ignore[assignment]
                pipe.send(answer)
                method, arguments = pipe.recv()
