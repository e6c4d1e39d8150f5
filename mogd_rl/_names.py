"""Functions and classes by name, as ``module:name``, so that a run can be saved without code."""

import os
import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mogd_rl._errors import InputError, described, install, suggestion


def name_of(thing: object) -> str:
    """The name under which `resolve` finds it, or a label in angle brackets if there is none."""
    if isinstance(thing, str):
        return thing
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "")
    if name and attribute(sys.modules.get(module), name) is thing:
        return f"{module}:{name}"
    return f"<{name.rpartition('.')[2].strip('<>') or type(thing).__name__}>"


def is_lasting(name: str) -> bool:
    """Whether another program would find the same thing under this name."""
    return not name.startswith(("<", "__main__:"))


def resolve(name: str, role: str) -> Callable[..., Any]:
    """The function or class ``module:name``. ``role`` is the setting that gave it."""
    module_name, _, path = name.removesuffix("()").rpartition(":")
    module = imported(module_name) if module_name else None
    found = attribute(module, path)
    if not callable(found):
        if not is_lasting(name):
            raise InputError(
                f"This run was made with {role}={name}, which cannot be imported. Give {role} "
                "again: in Python as an argument, or to the command as module:name."
            )
        if module is None:
            raise InputError(f"Give {role} as module:name, not {name!r}.")
        raise InputError(
            f"{module_name!r} has no function or class {path!r}.{suggestion(path, vars(module))}"
        )
    # A folder from a stranger must not get os.system called with its arguments.
    home = str(getattr(getattr(found, "func", found), "__module__", "builtins")).partition(".")[0]
    if home in sys.stdlib_module_names or (isinstance(found, type) and not hasattr(found, "step")):
        raise InputError(f"{name!r} does not make environments. Give {role} as one that does.")
    return found


def attribute(module: ModuleType | None, path: str) -> Any:
    """What a dotted path leads to in the module, or None."""
    return reduce(lambda holder, part: getattr(holder, part, None), path.split("."), module)


def imported(module: str) -> ModuleType:
    """A module, by its name or by the path of its file."""
    # `python -m mogd_rl` finds a module in the working folder, and the script should too.
    folder = Path.cwd()
    if Path(module).suffix == ".py" and Path(module).is_file():
        folder, module = Path(module).absolute().parent, Path(module).stem
    if os.fspath(folder) not in sys.path:
        sys.path.append(os.fspath(folder))
    try:
        return import_module(module)
    except Exception as error:  # whatever the user's module raises
        remedy = "Fix it there"
        if isinstance(error, ImportError | TypeError):
            mo = module.startswith("mo_gymnasium")
            remedy = install("envs") if mo else "Run from its folder, or install it"
        raise InputError(f"Cannot import {module!r}: {described(error)}. {remedy}.") from error
