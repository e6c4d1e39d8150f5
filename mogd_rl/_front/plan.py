"""What ``front`` has decided and finished so far, so that the same command can go on."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from mogd_rl._config.config import Config, make_config
from mogd_rl._errors import InputError
from mogd_rl._store.files import write_atomically
from mogd_rl._store.folder import refuse_used

FORMAT = 1
PLAN, RESULT = "plan.json", "front.json"


@dataclass
class FrontPlan:
    """The contents of ``plan.json``."""

    config: dict[str, Any]
    anchors: dict[str, list[list[float]]] = field(default_factory=dict)  # by objective's position
    aims: list[list[float]] = field(default_factory=list)  # each point's preference or weights
    results: dict[str, dict[str, Any]] = field(default_factory=dict)  # by the point's position
    format: int = FORMAT

    @classmethod
    def open(cls, folder: Path, config: Config) -> Self:
        """The folder's plan, which must be for the same settings, or a new one."""
        settings, path = config.stored(), folder / PLAN
        if not path.exists():
            refuse_used(folder)
            if (folder / RESULT).exists():
                raise InputError(f"{str(folder)!r} holds another front. Give another --out.")
            return cls(settings)
        try:
            saved = json.loads(path.read_bytes())
            plan = cls(**saved) if saved["format"] <= FORMAT else None
        except (OSError, ValueError, TypeError, KeyError):
            raise InputError(f"{str(path)!r} is damaged. Give another --out.") from None
        if plan is None:
            raise InputError(f"{str(path)!r} has format {saved['format']}. Upgrade mogd.")
        before = make_config(plan.config).stored()
        if changed := [key for key, value in settings.items() if before[key] != value]:
            was = ", ".join(f"{key}={before[key]}" for key in changed)
            raise InputError(
                f"The front in {str(folder)!r} was begun with {was}. Give the same settings to "
                "finish it, or another --out."
            )
        return plan

    @classmethod
    def exists(cls, folder: Path, config: Config) -> bool:
        """Whether the folder holds a plan for these settings."""
        with suppress(InputError):
            return (folder / PLAN).exists() and bool(cls.open(folder, config))
        return False

    def save(self, folder: Path) -> None:
        """Write the plan."""
        write_atomically(folder / PLAN, json.dumps(asdict(self)).encode())


def run_name(k: int) -> str:
    """The folder of point ``k``, inside the front's."""
    return f"point-{k:02}"
