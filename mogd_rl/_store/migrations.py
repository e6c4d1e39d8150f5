"""From the checkpoints of earlier releases to today's."""

import math
import re
from pathlib import Path
from typing import Any

import torch

from mogd._migrations import own_state
from mogd_rl._envs.interface import Interface
from mogd_rl._learn.scalarizers.min_norm import max_horizon

FORMAT = 4

BUILT_IN_SAC_SETTINGS: dict[str, Any] = {"n_critics": 1, "critic_layer_norm": True, "td_steps": 3}
# A run that began before there was a choice of the best policy goes on without one.
_LAST_POLICY_ONLY: dict[str, Any] = {"selection": None, "in_front": False, "reported": {}}
# The keys that format 4 has renamed.
_AGENT_KEYS = {
    "actor_stepper": "actor_optimizer",
    "critic_stepper": "critic_optimizer",
    "sizes": "critic_reward_moments",
}
_SEARCH_KEYS = {
    "odds": "probabilities",
    "best": "best_levels",
    "found": "began_at",
    "noise": "return_std",
    "range": "return_range",
    "trials": "pending",
    "kinship": "correlations",
    "recent": "recent_sums",
    "whole": "all_sums",
}
_TRACKER_KEYS = {"steady": "length_is_fixed", "_last": "latest_longest"}


def migrated(state: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The state in the latest format. ``folder`` is the run's."""
    if state["format"] == 1:
        _from_format_1(state)
    if state["format"] <= 2:
        _from_format_2(state)
    if state["format"] <= 3:
        _from_format_3(state)
    if state["format"] == 3:
        _point_from_format_3(state, folder.resolve())
    state["config"] = with_built_in_sac_settings(state["config"])
    return _LAST_POLICY_ONLY | state | {"format": FORMAT}


def with_built_in_sac_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Return a stored config, with the values that SAC had before they became settings."""
    return BUILT_IN_SAC_SETTINGS | config if config["algo"].endswith("sac") else config


def _point_from_format_3(state: dict[str, Any], folder: Path) -> None:
    """A default front's point had its preference only in its policy, and trained for all others."""
    config = state["config"]
    preference = state["agent"]["policy"].get("usual")
    if not (config["conditioned"] and preference) or config["init_from"]:
        return
    # Only its name tells a point with the even preference from any other conditioned run.
    if min(preference) < max(preference) or re.fullmatch(r"point-\d+", folder.name):
        config["preference"] = [round(entry, 6) for entry in preference]  # as front.json has it
        config["init_from"] = str(folder.parent / "policy")
        state["agent"]["scalarizer"]["draws_preferences"] = True


def _from_format_3(state: dict[str, Any]) -> None:
    """It had no scalarizer, but up to two of three parts that did its job."""
    state["interface"]["shrinks_tables"] = True
    agent = state["agent"] = _renamed(state["agent"], _AGENT_KEYS)
    agent["episode_tracker"] = _renamed(agent.pop("outcomes"), _TRACKER_KEYS)
    agent["entropy_bonus"] = {
        "coef": agent.pop("ent_coef"),
        "ent_coef": state["config"]["ent_coef"],
    }
    if "critic_balance" in agent:
        agent["critic_loss_weights"] = _loss_weights_from_format_3(agent.pop("critic_balance"))

    min_norm = _min_norm_from_format_3(state) if "steering" in agent else {}
    if "goal" in agent:
        search = _renamed(agent.pop("goal"), _SEARCH_KEYS)
        del search["blind"]  # the prior, which follows from the number of rewards
        agent["scalarizer"] = {
            "search": search,
            "constraints": min_norm,
            "always_follows_correlations": True,
        }
    elif "outlook" in agent:
        agent["scalarizer"] = agent.pop("outlook")
        agent["return_estimates"] = agent["scalarizer"].pop("known")
    else:
        agent["scalarizer"] = min_norm
    for collector in filter(None, state["collectors"]):
        collector["contexts"] = collector.pop("shares")


def _min_norm_from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    old = state["agent"].pop("steering")
    config = state["config"]
    episode_count, *return_sums = old["news"]
    # Runs that began before format 3 took every reward's horizon for one step.
    horizon = max_horizon(config["gamma"], config["gae_lambda"]) if old.get("by_reach") else 1.0
    return {
        "loss_weights": _loss_weights_from_format_3(old),
        "updates": state["agent"]["updates"],
        "episode_count": episode_count,
        "return_sums": return_sums,
        "gap": old["lead"],
        "max_horizon": horizon,
    }


def _loss_weights_from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """The min-norm weights were read from an optimizer, whose whole state it stored."""
    return {"mogd": own_state(old["optimizer"]), "weights": old["coefficients"]}


def _renamed(state: dict[str, Any], new_keys: dict[str, str]) -> dict[str, Any]:
    return {new_keys.get(key, key): value for key, value in state.items()}


def _from_format_2(state: dict[str, Any]) -> None:
    """It took the time limit for the episodes' length, and kept no squares of the returns."""
    agent = state["agent"]
    history = state["history"]
    agent["outcomes"] = {"length": float(agent.pop("horizon") or 0), "steady": True, "_last": 0}
    count, _, *totals = history["finished"]
    history["finished"] = [*history["finished"], *(x * x / max(count, 1) for x in totals)]


def _from_format_1(state: dict[str, Any]) -> None:
    """It took every layered table for an image, and left the actor's output gain to a formula."""
    state["interface"]["tables"] = False
    interface = Interface(**state["interface"], shrinks_tables=True)
    gain = 1.0
    if state["config"]["normalize_observations"]:
        reach = 10 if interface.decoder().n_continuous else 16
        gain = reach / math.sqrt(interface.encoder().n_active)
    state["agent"]["policy"]["output_gain"] = gain
    _learning_from_format_1(state)


def config_from_format_1(config: dict[str, Any]) -> None:
    """Add the settings that have come since, with the values that were then built in."""
    config["std_rate"] = 20.0 if config["optimizer"] == "adam" else 1.0
    config |= {"final_std": 0.0, "evenness": 0.0}


def _learning_from_format_1(state: dict[str, Any]) -> None:
    """Each network had one ``MinNormOptimizer``, which both weighed and stepped it."""
    config = state["config"]
    agent = state["agent"]
    config_from_format_1(config)
    agent["policy"]["span"] = None
    actor = agent.pop("actor_optimizer")
    critic = agent.pop("critic_optimizer")
    n = actor["mogd"]["n_objectives"]
    even = torch.full((n,), 1 / n)
    no_returns = {"news": [0.0] * (1 + n), "lead": [0.0] * n}
    agent["steering"] = {"optimizer": {"mogd": actor["mogd"]}, "coefficients": even, **no_returns}
    agent["critic_balance"] = {"optimizer": {"mogd": critic["mogd"]}, "coefficients": even}
    groups = 2 if len(agent["policy"]["actor"]["log_std"]) else 1
    agent["actor_stepper"] = _flattened(actor, groups)
    agent["critic_stepper"] = _flattened(critic, 1)
    agent |= {"updates": 0, "ent_coef": config["ent_coef"], "horizon": None}
    for collector in filter(None, state["collectors"]):
        running = collector.pop("running")
        collector |= {"lengths": running[:, 1].long(), "returns": running[:, 2:]}
        collector["shares"] = torch.empty(len(running), 0)


def _flattened(optimizer: dict[str, Any], groups: int) -> dict[str, Any]:
    """The state with one flat parameter in each of the first groups."""
    flat: dict[str, Any] = {"state": {}, "param_groups": []}
    for k, group in enumerate(optimizer["param_groups"][:groups]):
        flat["param_groups"].append(group | {"params": [k]})
        if parts := [optimizer["state"][i] for i in group["params"] if optimizer["state"].get(i)]:
            moments = "exp_avg", "exp_avg_sq"
            joined = {key: torch.cat([part[key].flatten() for part in parts]) for key in moments}
            flat["state"][k] = parts[0] | joined
    return flat
