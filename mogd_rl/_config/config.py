"""Every setting of a run, in one model. The command's flags are made from it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError, field_validator

from mogd_rl._config.fields import listed_under
from mogd_rl._config.learning import Learning
from mogd_rl._errors import InputError, suggestion

_HEADINGS = ("Environment", "Run", "Objectives", "Rollout", "Update", "Networks", "Evaluation")
_env, _run, _watch = map(listed_under, ("Environment", "Run", "Evaluation"))


class Config(Learning):
    """The settings of a run. What is left out comes from the preset, then from the defaults.

    Example:
        >>> Config(algo="so-a2c", preset="paper", weights="1,10,0.1").gamma
        0.96
    """

    env: str = _env("mogd/EdgeCaching-v0", "A Gymnasium id. module:ID imports the module first.")
    env_kwargs: dict[str, Any] = _env({}, "Arguments of gymnasium.make, as a JSON object.")
    out: Path | None = _run(None, "The run folder. By default a new one under runs/.")
    threads: int = _run(1, "Torch threads.", ge=1, le=256)

    eval_episodes: int = _watch(16, "Most episodes in an evaluation. 0 is off.", ge=0, le=100_000)
    evaluations: int = _watch(10, "Most evaluations in a run, after the first.", ge=1)
    tensorboard: bool = _watch(False, "Write the metrics for TensorBoard too.")

    @classmethod
    def in_order(cls) -> list[str]:
        """The settings' names, as ``--help`` and ``config.toml`` list them."""
        fields: Any = cls.model_fields
        return sorted(
            fields, key=lambda key: _HEADINGS.index(fields[key].json_schema_extra["group"])
        )

    def replace(self, **changes: Any) -> "Config":
        """A checked copy with some settings changed."""
        return make_config(self.model_dump(exclude_unset=True) | changes)

    @field_validator("env_kwargs", mode="before")
    @classmethod
    def _as_json(cls, value: Any) -> Any:
        """They are saved with the run, so they must be what JSON can hold."""
        try:
            text = value if isinstance(value, str) else json.dumps(value, default=_plain)
            return json.loads(text)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f'give a JSON object such as {{"horizon": 64}} ({error})') from None


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be saved with the run")


def make_config(settings: dict[str, Any]) -> Config:
    """Check the settings, and word what is wrong with them in one line."""
    try:
        return Config(**settings)
    except ValidationError as error:
        raise InputError(" ".join(_worded(problem) for problem in error.errors())) from None


def as_config(config: Config | Mapping[str, Any] | None, overrides: dict[str, Any]) -> Config:
    """A checked config from what `train` and `front` take."""
    if isinstance(config, Config):
        return config.replace(**overrides)
    return make_config({**(config or {}), **overrides})


def _worded(problem: Any) -> str:
    message = problem["msg"].removeprefix("Value error, ")
    if not problem["loc"]:
        return f"{message}."
    key, given = str(problem["loc"][0]), problem["input"]
    if problem["type"] == "extra_forbidden":
        return f"There is no setting {key!r}.{suggestion(key, Config.model_fields)}"
    return f"{key} cannot be {given!r:.80}: {message[0].lower()}{message[1:]}."
