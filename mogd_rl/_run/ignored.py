"""Warnings of the settings that a user gave, and that have no effect on the run."""

import math
import warnings
from collections.abc import Iterator, Set

import numpy as np

from mogd_rl._config.config import Config
from mogd_rl._config.learning import ALGORITHM_SETTINGS
from mogd_rl._envs.actions import Decoder
from mogd_rl._envs.interface import Interface

Reasons = Iterator[tuple[str, str]]  # a setting, and why it has no effect, with a remedy

# What someone who gives another algorithm's setting probably wants: by setting and algorithm.
_INSTEAD = {
    ("n_epochs", "a2c"): "For several passes over a rollout, use PPO.",
    ("n_epochs", "sac"): "Did you mean replay_ratio, the updates for each step?",
    ("n_minibatches", "a2c"): "Its batch is a rollout. Did you mean n_steps?",
    ("n_minibatches", "sac"): "Did you mean batch_size?",
    ("clip_range", "a2c"): "Did you mean max_grad_norm?",
    ("clip_range", "sac"): "Did you mean max_grad_norm?",
    ("batch_size", "a2c"): "Its batch is a rollout. Did you mean n_steps?",
    ("replay_ratio", "a2c"): "It updates once on each rollout. Did you mean n_steps?",
    ("replay_ratio", "ppo"): "Did you mean n_epochs?",
    ("buffer_size", "a2c"): "It keeps only the latest rollout. Did you mean n_steps?",
    ("buffer_size", "ppo"): "It keeps only the latest rollout. Did you mean n_steps?",
    ("tau", "a2c"): "It has no target network. Did you mean gae_lambda?",
    ("tau", "ppo"): "It has no target network. Did you mean gae_lambda?",
    ("td_steps", "a2c"): "Did you mean gae_lambda?",
    ("td_steps", "ppo"): "Did you mean gae_lambda?",
    ("critic_layer_norm", "a2c"): "Leave it out, or put a layer norm in features.",
    ("critic_layer_norm", "ppo"): "Leave it out, or put a layer norm in features.",
    ("n_critics", "a2c"): "It has one critic. Did you mean critic_hidden?",
    ("n_critics", "ppo"): "It has one critic. Did you mean critic_hidden?",
    ("gae_lambda", "sac"): "It estimates no advantages. Did you mean gamma?",
    ("ent_coef", "sac"): "It tunes its own temperature. Did you mean final_std, for the entropy?",
    ("std_rate", "sac"): "Its network sets the standard deviation. Did you mean lr?",
    ("bound_coef", "sac"): "A tanh keeps its actions in bounds. Did you mean action_bound?",
}


def warn_of_ignored_settings(config: Config, interface: Interface, chosen: Set[str]) -> None:
    """Warn once of each of the ``chosen`` settings that has no effect on this run."""
    reasons: dict[str, str] = {}
    for rules in (_of_the_algorithm, _of_the_spaces, _of_the_rewards, _of_the_weighting):
        for name, reason in rules(config, interface):
            reasons.setdefault(name, reason)
    if not config.eval_episodes:
        reasons["evaluations"] = "eval_episodes is 0. Raise that to evaluate."
    for name, reason in reasons.items():
        if name in chosen and not _is_left_as_usual(config, name):
            warnings.warn(f"{name} has no effect: {reason}", stacklevel=1)


def _is_left_as_usual(config: Config, name: str) -> bool:
    """Return whether the value asks for nothing: it is None, or a switch in its usual position."""
    value = getattr(config, name)
    return value is None or (isinstance(value, bool) and value == Config.model_fields[name].default)


def _of_the_algorithm(config: Config, interface: Interface) -> Reasons:
    for name, methods in ALGORITHM_SETTINGS.items():
        if config.method not in methods:
            users = " and ".join(method.upper() for method in methods)
            instead = _INSTEAD[name, config.method]
            yield name, f"it is a setting of {users}, and this run uses {config.algo}. {instead}"
    if config.method == "ppo":
        if config.n_minibatches != math.ceil(config.rollout_size / config.batch_size):
            yield "batch_size", "n_minibatches sets the minibatches too. Give only one of the two."
        if config.n_epochs == config.n_minibatches == 1:
            yield "clip_range", "a single step on each rollout is never clipped. Raise n_epochs."
    if not (config.actor_hidden or config.critic_hidden):
        yield "activation", "there is no hidden layer. Give actor_hidden or critic_hidden."


def _of_the_spaces(config: Config, interface: Interface) -> Reasons:
    decoder = interface.decoder()
    if not decoder.n_continuous:
        for name in ("init_std", "final_std", "std_rate"):
            yield name, "the actions are discrete. Did you mean ent_coef, for exploration?"
        for name in ("bound_coef", "action_bound"):
            yield name, "the actions are discrete. To rule some out, give an action mask."
    if not decoder.discrete_sizes:
        yield "ent_coef", "it is for discrete actions. Did you mean init_std or final_std?"
    if not np.isfinite(decoder.bounds).any():
        yield "bound_coef", "the actions have no bounds. Did you mean action_bound?"
    declared = Decoder(interface.actions)
    narrows = config.action_bound and config.action_bound < declared.largest
    if not (narrows or declared.is_suspiciously_wide):  # then it confirms the bounds
        yield "action_bound", f"all actions are within ±{declared.largest:g} already. Lower it."
    if config.off_policy and not interface.encoder().n_reals:
        yield "normalize_observations", "the observations hold no real numbers. Leave it out."


def _of_the_rewards(config: Config, interface: Interface) -> Reasons:
    n_rewards = len(interface.objectives)
    if n_rewards == 1:
        for name in ("goal", "weights", "preference", "normalize_rewards"):
            yield name, "there is only one reward. Name more with objectives."
    elif config.goal and not config.shaping_rewards(interface.objectives):
        yield "weights", "every reward but the target has a constraint. Change at_least instead."
    if not (config.conditioned or (config.preference and n_rewards > 1)):
        for name in ("reference", "ideal"):
            yield name, "it sets the scale of a preference. Did you mean to give preference too?"

    is_sum = n_rewards > 1 and not config.multi_objective
    units_matter = not (config.normalize_rewards if is_sum else config.normalize_advantages)
    if not units_matter:
        instead = "weights" if is_sum else "preference or goal" if n_rewards > 1 else "lr"
        yield "reward_scale", f"the rewards' units are normalised away. Did you mean {instead}?"


def _of_the_weighting(config: Config, interface: Interface) -> Reasons:
    """Yield the settings of the min-norm weights, in runs that have none or only a part of them."""
    names = interface.objectives
    n_weighed = len(names) - len(config.shaping_rewards(names))
    n_free = n_weighed - len(config.at_least.keys() - {config.goal})
    if len(names) == 1:
        reason = "there is only one reward. Name more with objectives."
    elif not config.multi_objective:
        reason = f"{config.algo} has no min-norm weights. Did you mean weights?"
    elif config.conditioned:
        reason = "a conditioned policy has no min-norm weights. Did you mean reference or ideal?"
    elif config.goal:
        reason = "the target reward decides the weights. To hold another return up, give at_least."
    elif config.preference:
        reason = "the preference decides the weights. Change that instead."
    elif n_free < 2:
        reason = "it needs two rewards without a constraint. Change at_least instead."
    else:
        return
    yield "guard", reason
    yield "evenness", reason
    if not config.multi_objective:
        yield "averaging", reason
    elif config.conditioned or n_weighed == 1:
        yield "averaging", reason
        yield "normalize_rewards", reason
