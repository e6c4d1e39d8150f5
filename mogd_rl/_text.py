"""Users' text (names, paths, messages) in a form that stays text."""

import os
import shlex


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def quoted(path: os.PathLike[str]) -> str:
    """A path as one word of a shell command."""
    text = os.fspath(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)
