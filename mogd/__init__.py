"""Multi-objective gradient descent for PyTorch: one step on which every loss falls."""

from mogd._limits import LimitWarning
from mogd._min_norm import min_norm_weights
from mogd._optimizer import MAX_OBJECTIVES, MinNormOptimizer
from mogd._skips import SkippedStepWarning
from mogd._stall import StallWarning
from mogd._step_size import DecayingStepSize, SafeStepSize

__all__ = [
    "MAX_OBJECTIVES",
    "DecayingStepSize",
    "LimitWarning",
    "MinNormOptimizer",
    "SafeStepSize",
    "SkippedStepWarning",
    "StallWarning",
    "min_norm_weights",
]
