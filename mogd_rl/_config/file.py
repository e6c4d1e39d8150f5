"""Configs as TOML files."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from mogd_rl._config.config import Config
from mogd_rl._errors import InputError

MAX_BYTES = 2**20
_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_settings(path: Path) -> dict[str, Any]:
    """The file's settings, with keys spelled as the fields of `Config` are."""
    name = repr(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {name}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{name} is above the limit of 1 MiB for a config. Is it the right file?")
    try:
        table = tomllib.loads("\n".join(_decoded(data).replace("\r\n", "\n").split("\r")))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} of {name} is not Unicode. Save the file as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Write key = value, with text in plain quotes "
            "and a Windows path in single ones."
        ) from None
    if not data.strip():
        raise InputError(f"{name} is empty. Write the settings into it, or leave out --config.")
    settings: dict[str, Any] = {}
    for key, value in table.items():
        field = key.strip().lower().strip("-").replace("-", "_").replace(" ", "_")
        if field in settings:
            raise InputError(f"{name} sets {field!r} twice. Keep one of the spellings.")
        settings[field] = value
    return settings


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 without a mark: a config begins with an ASCII character
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")


def as_toml(config: Config) -> str:
    """The whole config but ``out``, so that it starts the same run in another folder."""
    settings = config.model_dump(mode="json", exclude={"out"}, exclude_none=True)
    settings = {key: settings[key] for key in Config.in_order() if key in settings}
    settings["env_kwargs"] = config.env_kwargs
    try:
        text = tomli_w.dumps(settings)
    except TypeError:  # TOML has no null
        text = tomli_w.dumps(settings | {"env_kwargs": json.dumps(config.env_kwargs)})
    if len(text.encode()) > MAX_BYTES:
        raise InputError("env_kwargs is above the limit of 1 MiB. Pass large data as a file name.")
    return text
