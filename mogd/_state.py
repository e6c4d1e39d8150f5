"""The saved state, and its earlier formats.

Tools such as ``torch.distributed.checkpoint`` keep only ``"state"`` and ``"param_groups"``, and
load into a template of fixed keys. So the optimizer's own state rides in the first group, inside a
tuple, which they leave whole.
"""

from typing import Any

import numpy as np
import torch
from torch.optim import Optimizer

from mogd._arrays import from_lists, to_lists
from mogd._average import Average
from mogd._descent import Descent
from mogd._guard import Record
from mogd._progress import Progress
from mogd._schedule import Clock
from mogd._stall import Watch
from mogd._step_size import SafeStepSize
from mogd._weights import Plan

FORMAT = 2


def save(base: dict[str, Any], descent: Descent, rule: SafeStepSize | None) -> dict[str, Any]:
    """The base optimizer's state with the committed one, in types that ``weights_only`` reads."""
    tracker = descent.tracker
    own = {
        "format": FORMAT,
        "n_objectives": tracker.n,
        "names": descent.steering.objectives.keys,
        "steps": descent.steps,
        "at_features": tracker.at_features,
        "trainable": tracker.trainable,
        "columns": tracker.columns.state_dict(),
        "average": to_lists(tracker.average),
        "clock": to_lists(tracker.schedule.clock),
        "plan": descent.plan and to_lists(descent.plan),
        "steering": descent.steering.state_dict(),
        "step_size": rule and rule.state_dict(),
    }
    first, *others = base["param_groups"]
    return base | {"param_groups": [first | {"mogd": (own,)}, *others], "mogd": {"format": FORMAT}}


def load(
    state: dict[str, Any], base: Optimizer, descent: Descent, rule: SafeStepSize | None
) -> None:
    """Restore what `save` or an earlier release gave. A state that does not fit changes nothing."""
    own, groups = state.get("mogd"), [dict(group) for group in state["param_groups"]]
    (inner,) = groups[0].pop("mogd", (None,))
    plain = {key: value for key, value in state.items() if key != "mogd"} | {"param_groups": groups}
    if (newest := max(x["format"] for x in (own, inner, {"format": 0}) if x)) > FORMAT:
        raise ValueError(
            f"This state has format {newest}, and this mogd reads up to {FORMAT}. Upgrade mogd."
        )
    own = _from_format_1(own) if own and own["format"] == 1 else inner
    if own is None:
        base.load_state_dict(plain)
        return

    tracker = descent.tracker
    params = [param for group in base.param_groups for param in group["params"]]
    saved = own["n_objectives"], sum(len(group["params"]) for group in groups)
    if saved != (tracker.n, len(params)):
        raise ValueError(
            f"This state has n_objectives={saved[0]} and {saved[1]} parameters, not "
            f"{tracker.n} and {len(params)}. Build the optimizer as it was when saved."
        )
    columns = tracker.new_columns()
    columns.load_state_dict(own["columns"], params)
    base.load_state_dict(plain)
    descent.discard()
    tracker.columns, descent.steps, descent.skips = columns, own["steps"], 0
    tracker.at_features, tracker.trainable = own["at_features"], own["trainable"]
    tracker.average = from_lists(Average, own["average"])
    tracker.schedule.clock = from_lists(Clock, own["clock"])
    descent.plan = own["plan"] and from_lists(Plan, own["plan"])
    descent.steering.objectives.keys = own["names"] and list(own["names"])
    descent.steering.load_state_dict(own["steering"])
    if rule is not None and own["step_size"] is not None:
        rule.load_state_dict(own["step_size"])


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    n, jacobian, plan = old["n_objectives"], old["jacobian"], old["plan"]
    average, progress = to_lists(Average.empty(n)), to_lists(Progress.empty(n))
    average |= {key: value for key, value in old["average"].items() if key in average}
    average["highs"] = average["powers"]
    record = None
    if values := old["progress"]:
        progress = {key: values.get(key, values["first"]) for key in progress}
        best = np.where(np.array(values["counts"]) > 0, values["best"], np.inf)
        record = to_lists(Record.empty(n)) | {
            "best": best.tolist(),
            "best_power": average["powers"],
        }
    if plan:
        head_weights = np.multiply(plan["heads"], plan["scales"]).tolist()
        plan = {key: plan[key] for key in ("present", "weights", "scales")}
        plan["head_weights"] = head_weights
    averages = {
        i: (torch.view_as_real(rows) if rows.is_complex() else rows).reshape(n, -1)
        for i, rows in jacobian["averages"].items()
    }
    shared = [i for block in jacobian["blocks"] for i in block]
    steering = {
        "measured": None,
        "watch": to_lists(Watch.empty(n)),
        "progress": progress,
        "guard": record,
    }
    return old | {
        "trainable": None,
        "columns": {"shared": shared, "owners": jacobian["owners"], "averages": averages},
        "average": average,
        "clock": to_lists(Clock.empty(n)),
        "plan": plan,
        "steering": steering | {"limits": None},
    }
