"""What can be refused once the environment is known, before anything is written."""

from importlib.util import find_spec

import torch

from mogd import MAX_OBJECTIVES
from mogd_rl import _ranks
from mogd_rl._config.config import Config
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.task import Task, find_task
from mogd_rl._errors import InputError

MAX_NUMBERS = 2**28  # in a rollout with its activations, or in a network: 1 GiB in float32


def checked_task(config: Config) -> Task:
    """The config's environment, once the settings are known to suit it and this machine."""
    task = find_task(config.env, config.env_kwargs)
    names = task.interface.objectives
    if len(names) > MAX_OBJECTIVES:
        raise InputError(f"The reward has {len(names)} entries. The limit is {MAX_OBJECTIVES}.")
    for key in ("reward_scale", "weights", "preference", "reference", "ideal"):
        if (given := getattr(config, key)) is not None and len(given) != len(names):
            raise InputError(
                f"{key} has {len(given)} numbers. Give {len(names)}, one for each objective: "
                f"{', '.join(names)}."
            )
    if config.n_envs % _ranks.size():
        raise InputError(f"Give an n_envs that {_ranks.size()} ranks can share equally.")
    _check_memory(config, task.interface)
    if config.tensorboard and find_spec("tensorboard") is None:
        raise InputError("tensorboard is not installed. Install the extra mogd[tensorboard].")
    try:
        torch.zeros(1, device=config.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise InputError(f"Cannot use device {config.device!r}: {cause}. Try cpu.") from None
    return task


def _check_memory(config: Config, interface: Interface) -> None:
    encoder, decoder = interface.encoder(), interface.decoder()
    outputs = decoder.limits.shape[1] + len(decoder.choices) * max(decoder.choices, default=0)
    hidden = (*config.actor_hidden, *config.critic_hidden)
    if not (encoder.width and outputs):
        raise InputError("The observation or action space is empty. Give it at least one entry.")
    if (encoder.n_flat + outputs) * max(hidden) * len(interface.objectives) > MAX_NUMBERS:
        raise InputError(
            f"With {encoder.n_flat:,} inputs and {outputs:,} outputs the networks' gradients are "
            f"above the limit of {MAX_NUMBERS:,} numbers. Use smaller spaces or hidden layers."
        )
    per_step = encoder.width + outputs + sum(hidden) + len(interface.objectives)
    if config.n_envs * config.n_steps * per_step > MAX_NUMBERS:
        raise InputError(
            f"A rollout is above the limit of {MAX_NUMBERS:,} numbers. For this environment, keep "
            f"n_envs * n_steps at or below {MAX_NUMBERS // per_step:,}."
        )
