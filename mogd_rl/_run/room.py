"""Whether a run's networks, rollouts and replay buffer fit, and what the buffer takes."""

import os
import shutil
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import psutil

from mogd_rl._config.config import Config
from mogd_rl._envs.interface import Interface
from mogd_rl._errors import InputError
from mogd_rl._learn.replay import bytes_per_step, capacity
from mogd_rl._store.replay import REPLAY

MAX_NUMBERS = 2**28  # in a rollout with its activations, or in a network: 1 GiB in float32
_BUFFER_SHARE = 0.8  # of the free memory or disk
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_sizes(config: Config, interface: Interface) -> None:
    """Refuse networks, a rollout or a batch beyond the limit."""
    encoder, decoder = interface.encoder(), interface.decoder()
    outputs = decoder.limits.shape[1] + len(decoder.choices) * max(decoder.choices, default=0)
    hidden = (*config.actor_hidden, *config.critic_hidden)
    if not (encoder.width and outputs):
        raise InputError("The observation or action space is empty. Give it at least one entry.")
    n = len(interface.objectives)
    for widths in ([*config.actor_hidden, outputs], [*config.critic_hidden, n]):
        size = sum(a * b for a, b in pairwise([encoder.n_flat, *widths]))
        if size * (n if config.multi_objective else 1) > MAX_NUMBERS:
            raise InputError(
                f"With {size:,} weights in a network, the objectives' gradients are above the "
                f"limit of {MAX_NUMBERS:,} numbers. Use smaller spaces or hidden layers."
            )
    per_step = encoder.width + outputs + sum(hidden) + n
    if config.n_envs * config.n_steps * per_step > MAX_NUMBERS:
        raise InputError(
            f"A rollout is above the limit of {MAX_NUMBERS:,} numbers. For this environment, keep "
            f"n_envs * n_steps at or below {MAX_NUMBERS // per_step:,}."
        )
    if config.off_policy and config.batch_size * per_step > MAX_NUMBERS:
        raise InputError(
            f"A batch is above the limit of {MAX_NUMBERS:,} numbers. For this environment, keep "
            f"batch_size at or below {MAX_NUMBERS // per_step:,}."
        )


def described_buffer(config: Config, interface: Interface) -> str:
    """What the replay buffer takes when it is full."""
    steps = capacity(config) * config.n_envs
    return f"The replay buffer of {steps:,} steps takes {_size(steps * bytes_per_step(interface))}"


def check_buffer(config: Config, interface: Interface) -> None:
    """Refuse a replay buffer that the memory, or the disk of the run's folder, cannot hold."""
    each, folder = bytes_per_step(interface), (config.out or Path()).expanduser().absolute()
    places = {"memory": _free_memory()}
    with suppress(OSError, ValueError):  # a bad path is reported where the folder is made
        stored = sum(path.stat().st_size for path in folder.glob(f"{REPLAY}/*.npz"))
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        places["disk"] = shutil.disk_usage(nearest).free + stored
    place = min(places, key=places.__getitem__)
    if capacity(config) * config.n_envs > (most := int(_BUFFER_SHARE * places[place] / each)):
        raise InputError(
            f"{described_buffer(config, interface)}, and {_size(places[place])} of {place} are "
            f"free. Give a buffer_size of at most {most:,}, or use PPO, which keeps no steps."
        )


def _free_memory() -> int:
    """For this process, which shares the machine with the other local ranks."""
    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()))
    return free // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
