"""Writing a file so that a crash or a full disk leaves the old one."""

import errno
import os
from contextlib import suppress
from pathlib import Path

from mogd_rl._errors import RunError


def write_atomically(path: Path, data: bytes, *, keep_as: Path | None = None) -> None:
    """The file is whole and new afterwards, or as it was. ``keep_as`` takes the old one."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_as:
            path.replace(keep_as)
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise write_error(path, error) from error


def write_error(path: Path, error: OSError) -> RunError:
    """The message for a full disk, or the like."""
    remedy = "Make room there" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Check the path"
    return RunError(f"Cannot write {str(path)!r}: {error.strerror or error}. {remedy}.")
