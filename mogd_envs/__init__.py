"""Problems with known answers: Gymnasium environments and test problems for the optimizer.

Importing this package registers ``mogd/EdgeCaching-v0`` and ``mogd/LQR-v0``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from mogd_envs._edge_caching import EdgeCaching, EdgeCachingEnv, EdgeCachingVectorEnv
from mogd_envs._lqr import LQR, LQREnv, LQRVectorEnv
from mogd_envs._training import TRAINING_SETTINGS

if TYPE_CHECKING:
    from mogd_envs._problems import JOS1, FonsecaFleming, Problem, Quadratics

__all__ = [
    "JOS1",
    "LQR",
    "TRAINING_SETTINGS",
    "EdgeCaching",
    "EdgeCachingEnv",
    "EdgeCachingVectorEnv",
    "FonsecaFleming",
    "LQREnv",
    "LQRVectorEnv",
    "Problem",
    "Quadratics",
]

for _name in ("EdgeCaching", "LQR"):
    gymnasium.register(
        f"mogd/{_name}-v0",
        entry_point=f"mogd_envs:{_name}Env",
        vector_entry_point=f"mogd_envs:{_name}VectorEnv",
        disable_env_checker=True,  # it takes a vector of rewards for a mistake
    )


def __getattr__(name: str) -> Any:
    # The test problems need torch, and a process that only steps environments does not.
    if name in __all__:
        return getattr(import_module("mogd_envs._problems"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
