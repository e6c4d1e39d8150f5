"""What ``front`` has decided and finished so far, so that the same command can go on."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from mogd_rl._config.config import ENVIRONMENT, Config, make_config
from mogd_rl._config.learning import FAR_SIGHTED
from mogd_rl._envs.task import Task
from mogd_rl._errors import InputError
from mogd_rl._front.runs import run_folders
from mogd_rl._names import is_lasting
from mogd_rl._run.earlier import same
from mogd_rl._run.return_ranges import span
from mogd_rl._run.train import prepared
from mogd_rl._store.checkpoint import has_checkpoint
from mogd_rl._store.files import write_atomically
from mogd_rl._store.folder import CONFIG, METRICS, RUNS, refuse_used
from mogd_rl._store.migrations import (
    BUILT_IN_SAC_SETTINGS,
    config_from_format_1,
    with_built_in_sac_settings,
)

FORMAT = 4
PLAN = "plan.json"
RESULT = "front.json"
_SECONDS = 10  # between saves. A result that is lost costs only its evaluation
# What a front of format 1 took for the settings that it was not given, where today's may differ.
_FORMER_DEFAULTS: dict[str, Any] = {
    "n_envs": 16,
    "gamma": 0.98,
    "gae_lambda": 0.8,
    "guard": True,
    "averaging": 0.99,
    "lr": 3e-4,
    "critic_lr": 3e-3,
    "ent_coef": 0.1,
    "max_grad_norm": 0.5,
    "bound_coef": 1.0,
    "n_epochs": 4,
    "n_minibatches": 4,
    "clip_range": 0.2,
    "total_steps": 512_000,
    "actor_hidden": [128],
    "critic_hidden": [64, 64],
    "activation": "relu",
    "init_std": 0.3,
}
# Defaults that have changed since format 3, by the algorithm and whether it is conditioned.
_REPLACED_DEFAULTS: dict[tuple[str, bool], dict[str, Any]] = {
    ("ppo", True): {"n_epochs": 4, "gae_lambda": 0.95},
    ("sac", False): BUILT_IN_SAC_SETTINGS | {"lr": 1e-3, "tau": 0.01},
}


@dataclass
class FrontPlan:
    """The contents of ``plan.json``."""

    config: dict[str, Any]
    span: dict[str, list[float]] = field(default_factory=dict)  # the reference and the ideal
    guide: list[list[float]] = field(default_factory=list)  # returns that the scout reached
    aims: list[list[float]] = field(default_factory=list)  # each point's preference or weights
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # by the point's position
    # The steps that each point had when it was judged or copied. They show a later `resume`.
    steps: dict[str, int] = field(default_factory=dict)
    # The preferences of the default front's first points, which train further on their own.
    extended: list[list[float]] = field(default_factory=list)
    begun_in: int = FORMAT  # the format whose defaults fill in the settings

    def __post_init__(self) -> None:
        self._saved_at = 0.0

    @classmethod
    def open(cls, folder: Path, config: Config, asked: Config) -> Self:
        """Return the folder's plan, which must be for the same settings, or a new one.

        ``asked`` is the config as the user gave it. A front that has saved nothing has no claim on
        the folder, so that a command that was refused can be corrected.
        """
        if not (folder / PLAN).exists():
            _refuse_other_fronts(folder)
            return cls(config.stored())
        plan = cls._read(folder)
        if not plan._has_begun(folder):
            for run in run_folders(folder):  # or `resume` would take up the former settings
                (run / CONFIG).unlink(missing_ok=True)
                (run / METRICS).unlink(missing_ok=True)
            return cls(config.stored())
        if changed := plan._changed_settings(config, asked):
            was = ", ".join(f"{key}={value!s:.80}" for key, value in changed.items())
            raise InputError(
                f"The front in {str(folder)!r} was begun with {was}. Give the same settings to "
                "finish it, or another --out."
            )
        return plan

    @classmethod
    def _read(cls, folder: Path) -> Self:
        path = folder / PLAN
        try:
            saved = json.loads(path.read_bytes())
            if (number := saved.pop("format")) > FORMAT:
                raise InputError(f"{str(path)!r} has format {number}. Upgrade mogd.")
            plan = cls(**(_from_format_1(saved) if number == 1 else saved))
            plan.config = with_built_in_sac_settings(plan.config)
            make_config(plan.config)
        except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{str(path)!r} is damaged. Give another --out.") from None
        return plan

    def _has_begun(self, folder: Path) -> bool:
        return bool(self.results or self.steps) or any(map(has_checkpoint, run_folders(folder)))

    def _changed_settings(self, config: Config, asked: Config) -> dict[str, Any]:
        """Return the plan's value of each setting that is now another."""
        before = make_config(self.config).stored()
        now = config.stored() if self.begun_in >= 3 else _as_formerly(asked, self.begun_in)
        if "n_minibatches" not in asked.model_fields_set and "batch_size" in asked.model_fields_set:
            now["n_minibatches"] = before["n_minibatches"]  # PPO once ignored batch_size
        if self.begun_in <= 3:
            replaced = _REPLACED_DEFAULTS.get((config.method, config.conditioned), {})
            for key in replaced.keys() - asked.model_fields_set:
                if same(before[key], replaced[key]):
                    now[key] = before[key]
        return {key: before[key] for key in now if not same(before[key], now[key])}

    @classmethod
    def exists(cls, folder: Path, config: Config, asked: Config) -> bool:
        """Return whether the folder holds a plan that is known to be for these settings."""
        stored = config.stored()
        code = [stored["env"], *stored["wrappers"], stored["features"] or ""]
        with suppress(InputError):
            is_named = all(map(is_lasting, code))
            return is_named and not cls._read(folder)._changed_settings(config, asked)
        return False

    @classmethod
    def begun_apart(cls, config: Config, asked: Config) -> Path | None:
        """The folder in which these settings began a front with a policy for each point, if any."""
        if config.out is None:
            folders = () if config.conditioned else sorted(RUNS.glob("*-front*"))
            return next((path for path in folders if cls.exists(path, config, asked)), None)
        folder = config.out.expanduser()
        with suppress(InputError):  # `open` reports a plan that cannot be read
            plan = cls._read(folder)
            if plan._has_begun(folder) and not plan.config.get("conditioned"):
                return folder
        return None

    def settings(self, config: Config) -> Config:
        """The config with which the front was begun."""
        if self.begun_in == FORMAT:
            return config.replace(n_minibatches=self.config["n_minibatches"])
        return make_config(self.config | {key: getattr(config, key) for key in ENVIRONMENT})

    def save(self, folder: Path, *, lazily: bool = False) -> None:
        """Write the plan. ``lazily`` skips that soon after the last time."""
        if not lazily or time.monotonic() - self._saved_at > _SECONDS:
            contents = {entry.name: getattr(self, entry.name) for entry in fields(self)}
            write_atomically(folder / PLAN, json.dumps(contents | {"format": FORMAT}).encode())
            self._saved_at = time.monotonic()


def _refuse_other_fronts(folder: Path) -> None:
    refuse_used(folder)
    for path in (folder / RESULT, *run_folders(folder)):
        if path.exists():
            raise InputError(
                f"{str(folder)!r} already holds another front's {path.name}. Give a new --out."
            )


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It took the span from a short run on each objective alone, which it called anchors."""
    config_from_format_1(saved["config"])
    config = make_config(saved["config"])
    anchors = saved.pop("anchors")
    runs = [anchors[key] for key in sorted(anchors, key=int)]
    if config.ideal and config.reference:
        saved["span"] = {"ideal": list(config.ideal), "reference": list(config.reference)}
    elif runs and len(runs) == len(runs[0][0]):
        saved["span"] = span(config, runs)
    saved["guide"] = [after for _, after in runs] or ([list(config.ideal)] if config.ideal else [])
    return saved | {"begun_in": 1}


def settled(asked: Config) -> tuple[Config, Task]:
    """A front's environment, and the settings of its runs."""
    config, task = prepared(asked)
    if not ("gamma" in config.model_fields_set or config.preset == "paper" or config.conditioned):
        config = config.replace(gamma=max(config.gamma, FAR_SIGHTED))
    return config, task


def _as_formerly(asked: Config, begun_in: int) -> dict[str, Any]:
    """The settings that the release of that format made of what the user gave."""
    defaults: dict[str, Any] = {"guard": asked.preset != "paper"}
    defaults |= {} if asked.conditioned else {"algo": "mo-a2c"}
    asked = asked.replace(**{k: x for k, x in defaults.items() if k not in asked.model_fields_set})
    if begun_in == 2:
        return settled(asked)[0].stored()
    stored = asked.stored()
    former = _FORMER_DEFAULTS | {"n_steps": 128 if asked.algo.endswith("ppo") else 16}
    filled = stored | ({} if asked.preset == "paper" else former)
    config_from_format_1(filled)
    return filled | {key: stored[key] for key in asked.model_fields_set if key in stored}
