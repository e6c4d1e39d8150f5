"""From an environment's id to the environment."""

import os
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, find_highest_version, parse_env_id

import mogd_envs  # noqa: F401  (registers our environments)
from mogd_rl._errors import InputError, suggestion


def find_env(name: str) -> EnvSpec:
    """The spec of ``ID`` or ``module:ID``. MO-Gymnasium is imported if the id needs it."""
    module, _, env_id = name.rpartition(":")
    if module:
        _import(module)
    has_mo = "mo_gymnasium" in sys.modules or find_spec("mo_gymnasium") is not None
    if _lookup(env_id) is None and has_mo:
        try:
            with warnings.catch_warnings(action="ignore"):
                import_module("mo_gymnasium")
        except ImportError:
            has_mo = False
    if (spec := _lookup(env_id)) is None:
        extra = "" if has_mo else " MO-Gymnasium's ids need the extra mogd[envs]."
        hint = suggestion(env_id, gymnasium.registry) or " For one of your own, use module:ID."
        raise InputError(f"There is no environment {env_id!r}.{hint}{extra}")
    return spec


def _lookup(env_id: str) -> EnvSpec | None:
    if env_id in gymnasium.registry:
        return gymnasium.registry[env_id]
    try:
        namespace, name, version = parse_env_id(env_id)
    except gymnasium.error.Error:
        return None
    latest = find_highest_version(namespace, name) if version is None else None
    return gymnasium.registry.get(f"{env_id}-v{latest}")


def _import(module: str) -> None:
    # `python -m mogd_rl` finds a module in the working folder, and the script should too.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        import_module(module)
    except (ImportError, TypeError, ValueError) as error:
        mo = module.startswith("mo_gymnasium")
        remedy = "Install the extra mogd[envs]" if mo else "Run from its folder, or install it"
        raise InputError(f"Cannot import {module!r}: {error}. {remedy}.") from error


def make_env(spec: EnvSpec, kwargs: dict[str, Any]) -> gymnasium.Env:
    """One copy, without the checker that takes vector rewards for a mistake."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*precision lowered")
            return gymnasium.make(spec.id, **{"disable_env_checker": True, **kwargs})
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, AssertionError) as error:
        cause = str(error).split(" was raised from the environment creator")[0].rstrip(".")
        remedy = "Check env_kwargs" if kwargs else "Check that it is installed in full"
        raise InputError(f"Cannot make {spec.id!r}: {cause}. {remedy}.") from error


def adopt(spec: EnvSpec) -> None:
    """Register, in a new process, an environment that the first process knew."""
    if isinstance(spec.entry_point, str):  # importing its package may register it
        with suppress(ImportError), warnings.catch_warnings(action="ignore"):
            import_module(spec.entry_point.partition(":")[0])
    gymnasium.registry.setdefault(spec.id, spec)
