"""From the checkpoints of earlier releases to today's."""

import math
from typing import Any

from mogd_rl._envs.interface import Interface

FORMAT = 2


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The state in the latest format."""
    if state["format"] == 1:
        _from_format_1(state)
    return state | {"format": FORMAT}


def _from_format_1(state: dict[str, Any]) -> None:
    """It took every layered table for an image, and left the actor's output gain to a formula."""
    state["interface"]["tables"] = False
    interface, gain = Interface(**state["interface"]), 1.0
    if state["config"]["normalize_observations"]:
        reach = 10 if interface.decoder().limits.shape[1] else 16
        gain = reach / math.sqrt(interface.encoder().n_active)
    state["agent"]["policy"]["output_gain"] = gain
