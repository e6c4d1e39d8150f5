"""Every setting of a run, in one model. The command's flags are made from it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from mogd_rl._errors import InputError, suggestion

MAX_BATCH = 2**22  # n_envs * n_steps
# Preferences and fronts are about undiscounted returns. A lower discount hides their far ends.
FAR_SIGHTED = 0.98

_PPO: dict[str, Any] = {"n_steps": 128}
_PAPER: dict[str, Any] = {
    "n_envs": 1,
    "n_steps": 256,
    "gamma": 0.96,
    "gae_lambda": 0.0,
    "optimizer": "sgd",
    "lr": 1e-3,
    "critic_lr": 1e-3,
    "anneal": False,
    "loss_reduction": "sum",
    "max_grad_norm": 0.0,
    "ent_coef": 0.0,
    "bound_coef": 0.0,
    "guard": False,
    "averaging": 0.95,
    "normalize_rewards": False,
    "normalize_advantages": False,
    "normalize_observations": False,
    "actor_hidden": (128,),
    "critic_hidden": (64,),
    "activation": "relu",
}


def _split(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]() ").split(",")]
    return [value] if isinstance(value, int | float) else value


def _fold(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


Numbers = Annotated[tuple[float, ...], BeforeValidator(_split)]
Widths = Annotated[
    tuple[Annotated[int, Field(ge=1, le=4096)], ...], BeforeValidator(_split), Field(max_length=8)
]
Folded = BeforeValidator(_fold)


def _in(group: str) -> Any:
    """A maker of fields that ``--help`` lists under one heading."""
    return lambda default, text, **bounds: Field(
        default, description=text, json_schema_extra={"group": group}, **bounds
    )


_run, _goal, _data = _in("Run"), _in("Objectives"), _in("Rollout")
_update, _net, _watch = _in("Update"), _in("Networks"), _in("Evaluation")


class Config(BaseModel):
    """The settings of a run. What is left out comes from the preset, then from the defaults.

    Example:
        >>> Config(algo="so-a2c", preset="paper", weights="1,10,0.1").gamma
        0.96
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    env: str = _run("mogd/EdgeCaching-v0", "A Gymnasium id. module:ID imports the module first.")
    env_kwargs: dict[str, Any] = _run({}, "Arguments of gymnasium.make, as a JSON object.")
    algo: Annotated[Literal["mo-a2c", "so-a2c", "mo-ppo", "so-ppo"], Folded] = _run(
        "mo-a2c", "mo- takes min-norm steps, and so- trains on a weighted sum."
    )
    preset: Annotated[Literal["default", "paper"], Folded] = _run(
        "default", "paper is the paper's Algorithm 1 with its settings."
    )
    out: Path | None = _run(None, "The run folder. By default a new one under runs/.")
    seed: int = _run(0, "Of the networks, the actions and the environments.", ge=0, lt=2**63)
    total_steps: int = _run(512_000, "Environment steps, rounded up to a rollout.", ge=1, lt=2**63)
    threads: int = _run(1, "Torch threads.", ge=1, le=256)
    device: str = _run("cpu", "The torch device of the networks.")

    reward_scale: Numbers | None = _goal(None, "Multiply the rewards that the learner sees.")
    weights: Numbers | None = _goal(None, "The weights of so-a2c and so-ppo. By default equal.")
    preference: Numbers | None = _goal(None, "End where the gains are in these proportions.")
    reference: Numbers | None = _goal(None, "The worst mean returns of interest: gain 0.")
    ideal: Numbers | None = _goal(None, "The best mean returns within reach: gain 1.")
    normalize_rewards: bool = _goal(True, "Divide each objective's units out.")
    guard: bool = _goal(True, "Give more weight to an objective whose return is slipping.")
    averaging: float = _goal(0.99, "Decay of the actor's average Jacobian.", ge=0, lt=1)

    n_envs: int = _data(16, "Copies of the environment, over all ranks.", ge=1, le=4096)
    n_steps: int = _data(16, "Steps of each copy in a rollout (PPO: 128).", ge=1, le=65_536)
    workers: int = _data(0, "Subprocesses that step the copies, for slow ones.", ge=0, le=256)
    gamma: float = _data(0.96, "The discount (fronts, preferences: 0.98).", ge=0, le=1)
    gae_lambda: float = _data(0.8, "0 gives one-step advantages, 1 full returns.", ge=0, le=1)
    normalize_observations: bool = _data(True, "Standardise inputs by running moments.")
    normalize_advantages: bool = _data(True, "Standardise advantages and value targets.")

    optimizer: Annotated[Literal["adam", "sgd"], Folded] = _update("adam", "The base optimizer.")
    lr: float = _update(3e-4, "The actor's learning rate.", gt=0)
    critic_lr: float = _update(3e-3, "The critic's learning rate.", gt=0)
    anneal: bool = _update(True, "Lower the rates and ent_coef linearly to 0.")
    loss_reduction: Annotated[Literal["mean", "sum"], Folded] = _update("mean", "Over a batch.")
    max_grad_norm: float = _update(0.5, "Clip gradients to this norm. 0 is off.", ge=0)
    ent_coef: float = _update(0.1, "Entropy bonus of discrete actions.", ge=0)
    bound_coef: float = _update(1.0, "Penalty on action means outside the bounds.", ge=0)
    n_epochs: int = _update(4, "PPO: passes over a rollout.", ge=1, le=1000)
    n_minibatches: int = _update(4, "PPO: steps in a pass.", ge=1)
    clip_range: float = _update(0.2, "PPO: how far a probability ratio may move.", gt=0)

    actor_hidden: Widths = _net((128,), "Widths of the actor's hidden layers.")
    critic_hidden: Widths = _net((64, 64), "Widths of the critic's hidden layers.")
    activation: Annotated[Literal["tanh", "relu"], Folded] = _net("relu", "Of the hidden layers.")
    init_std: float = _net(0.3, "First spread of continuous actions, scaled to [-1, 1].", gt=0)

    eval_episodes: int = _watch(16, "Most episodes in an evaluation. 0 is off.", ge=0, le=100_000)
    evaluations: int = _watch(10, "Most evaluations in a run, after the first.", ge=1)
    tensorboard: bool = _watch(False, "Write the metrics for TensorBoard too.")

    @property
    def multi_objective(self) -> bool:
        """Whether the learner keeps the rewards apart."""
        return self.algo.startswith("mo-")

    def replace(self, **changes: Any) -> "Config":
        """A checked copy with some settings changed."""
        return make_config(self.model_dump(exclude_unset=True) | changes)

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        algo = str(_fold(given.get("algo", "")))
        filled = dict(_PPO) if algo.endswith("ppo") else {}
        if given.get("preference") is not None:
            filled["gamma"] = FAR_SIGHTED
        if _fold(given.get("preset")) == "paper":
            filled = _PAPER | ({"actor_hidden": (64,)} if algo.startswith("so") else {})
        return filled | given

    @field_validator("env_kwargs", mode="before")
    @classmethod
    def _as_json(cls, value: Any) -> Any:
        """They are saved with the run, so they must be what JSON can hold."""
        try:
            text = value if isinstance(value, str) else json.dumps(value, default=_plain)
            return json.loads(text)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f'give a JSON object such as {{"horizon": 64}} ({error})') from None

    @field_validator("reward_scale")
    @classmethod
    def _positive(cls, value: Any) -> Any:
        if value is not None and min(value, default=0) <= 0:
            raise ValueError("give one number above zero for each objective")
        return value

    @field_validator("weights", "preference")
    @classmethod
    def _shares(cls, value: Any) -> Any:
        if value is not None and (min(value, default=0) < 0 or not any(value)):
            raise ValueError("give numbers that are not negative, with at least one above zero")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.n_envs * self.n_steps > MAX_BATCH:
            raise ValueError(f"n_envs * n_steps is above the limit of {MAX_BATCH:,}. Lower one")
        if self.weights and self.multi_objective:
            raise ValueError(f"{self.algo} finds its own weights. Use preference, or an so- algo")
        if self.preference and not self.multi_objective:
            raise ValueError(f"{self.algo} takes no preference. Use weights, or an mo- algo")
        for best, worst in zip(self.ideal or (), self.reference or (), strict=False):
            if best <= worst:
                raise ValueError(f"give an ideal above the reference, not {best:g} and {worst:g}")
        return self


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
