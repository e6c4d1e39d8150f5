"""The failures that the command reports in one line, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, an environment or a folder cannot be used. The command exits with code 2."""


class RunError(RuntimeError):
    """A run could not go on, and its last good checkpoint stays. The command exits with code 1."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run after it saved. The command exits with 128 plus the signal."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message, signal)
        self.message, self.signal = message, signal

    def __str__(self) -> str:
        return self.message


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest match, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    matches = get_close_matches(given.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[matches[0]]!r}?" if matches else ""
