"""Commands and flags. Torch is loaded only once a command runs."""

from mogd_rl._cli.commands import main

__all__ = ["main"]
