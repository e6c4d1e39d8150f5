"""What a run takes from an earlier one: its own checkpoint, or the run of ``init_from``."""

import json
from pathlib import Path
from typing import Any

from mogd_rl._config.config import ENVIRONMENT, Config, make_config
from mogd_rl._config.file import read_settings
from mogd_rl._config.learning import Networks
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.task import Task
from mogd_rl._errors import InputError
from mogd_rl._learn.algorithms import Algorithm
from mogd_rl._store.checkpoint import best_of
from mogd_rl._store.folder import CONFIG

# No saved state depends on these.
_EDITABLE = (
    *("total_steps", "threads", "device", "eval_episodes", "evaluations", "tensorboard"),
    *("lr", "critic_lr", "std_rate", "anneal", "ent_coef", "bound_coef", "max_grad_norm"),
    *("n_epochs", "n_minibatches", "clip_range"),
    *("batch_size", "replay_ratio", "tau", "td_steps", "buffer_size"),
)
_CRITIC_SHAPE = ("critic_hidden", "n_critics", "critic_layer_norm")
_VALUES = ("reward_scale", "weights", "gamma", "normalize_rewards", "normalize_advantages")


def edited(saved: Config, folder: Path) -> Config:
    """The checkpoint's config, with what the user has since changed in ``config.toml``."""
    path = folder / CONFIG
    if not path.exists():
        return saved
    try:
        config = saved.replace(**read_settings(path))
    except InputError as error:
        raise InputError(f"{error} Mend {CONFIG}, or delete it to resume as saved.") from None
    was = saved.stored()
    now = config.stored()
    changed = [key for key in now if not same(was[key], now[key])]
    if fixed := [key for key in changed if key not in _EDITABLE]:
        before = ", ".join(f"{key}={was[key]!r:.80}" for key in fixed)
        raise InputError(
            f"{str(path)!r} was edited, but a run cannot change {', '.join(fixed)} on its way. "
            f"Restore {before}, or train a new run with --config and --init-from."
        )
    # Format 1 stored None for an infinite argument, so the file's arguments are the better ones.
    return saved.replace(env_kwargs=config.env_kwargs, **{x: getattr(config, x) for x in changed})


def same(stored: Any, now: Any) -> bool:
    """Whether a setting is as it was stored. Format 1 has None for a number that is not finite."""
    text = json.dumps(now)
    forms = json.loads(text, parse_constant=str), json.loads(text, parse_constant=lambda _: None)
    return json.loads(json.dumps(stored), parse_constant=str) in forms


def shaped_like(config: Config, source: dict[str, Any]) -> Config:
    """The config with the networks of a checkpoint, and its environment if none is given."""
    earlier = make_config(source["config"])
    given = config.model_fields_set
    shape = list(Networks.model_fields)
    aimed = config.preference or config.at_least or config.goal or not config.multi_objective
    if not config.conditioned and (aimed or "conditioned" in given):
        shape.remove("conditioned")  # the policy's usual preference is built in
    keys = [*shape, *(() if "env" in given else ENVIRONMENT)]
    keys += ["algo"] * earlier.off_policy
    config = config.replace(**{key: getattr(earlier, key) for key in keys if key not in given})
    if config.off_policy != earlier.off_policy:
        raise InputError(
            f"The policy of init_from is {earlier.algo}'s, and {config.algo} has one of another "
            f"form. Give an algo of the same kind, such as {earlier.algo}."
        )
    for key in shape:
        differs = getattr(config, key) != getattr(earlier, key)
        if key == "features":  # a function may have moved. Its weights are checked as they load
            differs = (config.features is None) != (earlier.features is None)
        if differs and key not in _CRITIC_SHAPE:
            raise InputError(
                f"The run of init_from has {key}={getattr(earlier, key)}, and its policy comes "
                f"with that. Leave {key} out."
            )
    return config


def check_same_spaces(task: Task, source: dict[str, Any]) -> None:
    """Refuse a policy that does not fit the environment, and read observations as it does."""
    earlier = Interface(**source["interface"])
    now = task.interface
    if (earlier.observations, earlier.actions) != (now.observations, now.actions):
        raise InputError(
            "The run of init_from has other observation or action spaces than this environment. "
            "Give a run with the same ones."
        )
    if source["config"].get("conditioned") and len(earlier.objectives) != len(now.objectives):
        raise InputError(
            f"The policy of init_from takes a preference over {len(earlier.objectives)} "
            f"objectives, and this run has {len(now.objectives)}. Give it as many."
        )
    now.tables = earlier.tables
    now.shrinks_tables = earlier.shrinks_tables


def warm_start(algorithm: Algorithm, config: Config, source: dict[str, Any]) -> None:
    """Take over the checkpoint's best policy, and its critic if that values the same returns."""
    earlier = make_config(source["config"])
    keys = (*_VALUES, *_CRITIC_SHAPE, "multi_objective", "conditioned")
    names = algorithm.policy.objectives
    alike = all(getattr(config, key) == getattr(earlier, key) for key in keys)
    alike &= config.goal == earlier.goal
    alike &= config.shaping_rewards(names) == earlier.shaping_rewards(names)
    agent = source["agent"] | {"policy": (best_of(source) or source["agent"])["policy"]}
    algorithm.warm_start(agent, alike and source["interface"]["objectives"] == names)
