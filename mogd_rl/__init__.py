"""Multi-objective A2C and PPO on top of ``mogd``, for any Gymnasium environment."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mogd_rl._config import Config
from mogd_rl._errors import InputError, Interrupted, RunError

if TYPE_CHECKING:
    from mogd_rl._evaluate import Evaluation, evaluate
    from mogd_rl._front import front
    from mogd_rl._plot import plot
    from mogd_rl._policy import Policy, load
    from mogd_rl._train import Run, resume, train

__all__ = [
    "Config",
    "Evaluation",
    "InputError",
    "Interrupted",
    "Policy",
    "Run",
    "RunError",
    "evaluate",
    "front",
    "load",
    "plot",
    "resume",
    "train",
]

# These load torch or matplotlib, which `mogd-rl --help` and environment workers do without.
_LAZY = {
    "Evaluation": "_evaluate",
    "evaluate": "_evaluate",
    "front": "_front",
    "plot": "_plot",
    "Policy": "_policy",
    "load": "_policy",
    "Run": "_train",
    "resume": "_train",
    "train": "_train",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"mogd_rl.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
