"""The settings of learning, with their defaults and presets."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import TypeAdapter, ValidationError, field_validator, model_validator

from mogd_envs import TRAINING_SETTINGS
from mogd_rl._config.fields import Folded, Group, Numbers, Widths, fold, listed_under

MAX_BATCH = 2**22  # n_envs * n_steps
# Preferences and fronts are about undiscounted returns. A lower discount hides their far ends.
FAR_SIGHTED = 0.98

# The settings that only some algorithms read.
ALGORITHM_SETTINGS = {
    "n_epochs": ("ppo",),
    "n_minibatches": ("ppo",),
    "clip_range": ("ppo",),
    "batch_size": ("ppo", "sac"),
    "replay_ratio": ("sac",),
    "buffer_size": ("sac",),
    "tau": ("sac",),
    "td_steps": ("sac",),
    "n_critics": ("sac",),
    "critic_layer_norm": ("sac",),
    "gae_lambda": ("a2c", "ppo"),
    "ent_coef": ("a2c", "ppo"),
    "std_rate": ("a2c", "ppo"),
    "bound_coef": ("a2c", "ppo"),
}

# The fields' own defaults are A2C's. The other algorithms replace some of them.
_DEFAULT_ENV = "mogd/EdgeCaching-v0"
_PPO: dict[str, Any] = {
    "n_steps": 128,
    "lr": 6e-4,
    "critic_lr": 1e-3,
    "std_rate": 1.0,
    "init_std": 1.0,
}
_SAC: dict[str, Any] = {
    "total_steps": 100_000,
    "n_envs": 4,
    "n_steps": 32,
    "lr": 3e-4,
    "critic_lr": 1e-3,
    "tau": 0.02,  # at 0.005, values spread so slowly that a hopper is not learned in 50,000 steps
    "init_std": 1.0,
    "max_grad_norm": 0.0,
    "averaging": 0.9,
    "actor_hidden": (128, 128),
    "critic_hidden": (128, 128),
    "activation": "relu",
}
# Some preferences still seek a gait at the end, and it is new steps that find one. With the other
# settings as for one policy, the hopper's front had 18% less hypervolume after 60,000 steps.
_CONDITIONED_SAC = {
    "final_std": 0.25,
    "replay_ratio": 0.5,
    "lr": 1e-3,
    "tau": 0.01,
    "td_steps": 3,
    "n_critics": 1,
    "critic_layer_norm": True,
}
# Each preference sees only a part of the steps, so it needs advantages with little noise, and many
# passes. With 4 passes and a lambda of 0.95, Reacher's front had 30% less hypervolume.
_CONDITIONED: dict[str, Any] = {
    "n_envs": 32,
    "n_steps": 32,
    "n_epochs": 8,
    "gae_lambda": 0.8,
    "n_minibatches": 4,
    "activation": "relu",
    "critic_lr": 3e-3,
}
# A short run needs a high rate to leave its first plateau, and a long one is shaken by it. Beyond
# so many steps, the rate falls as the root of the run's length.
_CONDITIONED_LR = 3e-3
_SHORT_RUN = 250_000
_PAPER: dict[str, Any] = {
    "n_envs": 1,
    "n_steps": 256,
    "gamma": 0.96,
    "gae_lambda": 0.0,
    "optimizer": "sgd",
    "lr": 1e-3,
    "critic_lr": 1e-3,
    "std_rate": 1.0,
    "final_std": 0.0,
    "evenness": 0.0,
    "anneal": False,
    "loss_reduction": "sum",
    "max_grad_norm": 0.0,
    "ent_coef": 0.0,
    "bound_coef": 0.0,
    "averaging": 0.95,
    "normalize_rewards": False,
    "normalize_advantages": False,
    "normalize_observations": False,
    "actor_hidden": (128,),
    "critic_hidden": (64,),
    "activation": "relu",
    "init_std": 0.3,
    "n_epochs": 4,
    "n_minibatches": 4,
}
_run, _goal, _data, _update, _net = map(
    listed_under, ("Run", "Objectives", "Rollout", "Update", "Networks")
)


class Objectives(Group):
    """What the run aims for."""

    goal: str | None = _goal(
        None,
        "The target reward. The others become shaping rewards, and the run finds their weights.",
    )
    reward_scale: Numbers | None = _goal(
        None, "A factor on each reward. It matters only where normalisation is turned off."
    )
    weights: Numbers | None = _goal(
        None,
        "Of so- algos, on rescaled rewards unless --no-normalize-rewards. Default: equal. With "
        "--goal they are its start, in the rewards' own units. Default: the environment's own.",
    )
    preference: Numbers | None = _goal(None, "End where the gains are in these proportions.")
    at_least: dict[str, float] = _goal(
        {}, "A constraint: a lower bound on a reward's mean episode return. It may be repeated."
    )
    reference: Numbers | None = _goal(None, "The worst mean returns of interest: gain 0.")
    ideal: Numbers | None = _goal(None, "The best mean returns within reach: gain 1.")
    normalize_rewards: bool = _goal(True, "Divide each objective's units out.")
    guard: bool = _goal(False, "Give more weight to an objective whose return is slipping.")
    evenness: float = _goal(
        0.8, "How far the min-norm weights are moved toward equal ones.", ge=0, le=1
    )
    averaging: float = _goal(0.99, "Decay of the actor's average Jacobian.", ge=0, lt=1)

    def shaping_rewards(self, objectives: list[str]) -> list[int]:
        """Return the positions of the rewards that only serve a target reward."""
        if not self.goal:
            return []
        return [j for j, name in enumerate(objectives) if name not in (self.goal, *self.at_least)]

    @field_validator("goal")
    @classmethod
    def _named(cls, value: str | None) -> str | None:
        if value is not None and not value.strip():
            raise ValueError("give the name of an objective")
        return value and value.strip()

    @field_validator("at_least", mode="before")
    @classmethod
    def _constraints(cls, value: Any) -> Any:
        if not isinstance(value, str | list | tuple):
            return {} if value is None else value
        pairs = [str(x).rpartition("=") for x in ([value] if isinstance(value, str) else value)]
        bounds = {name.strip(): bound.strip() for name, _, bound in pairs}
        if "" in bounds or len(bounds) < len(pairs):
            raise ValueError("give NAME=VALUE, once for each objective that has a constraint")
        return bounds

    @field_validator("reward_scale")
    @classmethod
    def _positive(cls, value: Any) -> Any:
        if value is not None and min(value, default=0) <= 0:
            raise ValueError("give one number above zero for each objective")
        return value

    @field_validator("weights", "preference")
    @classmethod
    def _proportions(cls, value: Any) -> Any:
        if value is not None and (min(value, default=0) < 0 or not any(value)):
            raise ValueError("give numbers that are not negative, with at least one above zero")
        return value


class Update(Group):
    """How a step is taken."""

    optimizer: Annotated[Literal["adam", "sgd"], Folded] = _update("adam", "The base optimizer.")
    lr: float = _update(1e-3, "The actor's learning rate.", gt=0)
    critic_lr: float = _update(1e-2, "The critic's learning rate.", gt=0)
    std_rate: float = _update(
        10.0, "A2C, PPO: the learning rate of the actions' log std, as a multiple of lr.", ge=0
    )
    final_std: float = _update(
        0.1, "Narrow the actions' standard deviation to this by the end. 0 is off.", ge=0
    )
    anneal: bool = _update(True, "Lower the rates and ent_coef linearly to 0.")
    loss_reduction: Annotated[Literal["mean", "sum"], Folded] = _update("mean", "Over a batch.")
    max_grad_norm: float = _update(0.5, "Clip gradients to this norm. 0 is off.", ge=0)
    ent_coef: float = _update(0.1, "A2C, PPO: the entropy bonus of discrete actions.", ge=0)
    bound_coef: float = _update(1.0, "A2C, PPO: the penalty on action means out of bounds.", ge=0)
    n_epochs: int = _update(10, "PPO: passes over a rollout.", ge=1, le=1000)
    n_minibatches: int = _update(8, "PPO: minibatches in a pass. It overrides batch_size.", ge=1)
    clip_range: float = _update(0.2, "PPO: how far a probability ratio may move.", gt=0)
    batch_size: int = _update(128, "PPO, SAC: the steps in a minibatch.", ge=1, le=65_536)
    replay_ratio: float = _update(1.0, "SAC: updates of the critic for each step.", gt=0, le=1000)
    td_steps: int = _update(1, "SAC: the steps of rewards in the critic's target.", ge=1, le=100)
    tau: float = _update(0.01, "SAC: how far the target critic moves in an update.", gt=0, le=1)

    def row_weight(self, rows: int) -> float:
        """Return what one of so many rows counts for in a loss."""
        return 1.0 if self.loss_reduction == "sum" else 1 / rows


class Networks(Group):
    """The shape of the actor and the critic."""

    actor_hidden: Widths = _net((64, 64), "Widths of the actor's hidden layers.")
    critic_hidden: Widths = _net((64, 64), "Widths of the critic's hidden layers.")
    n_critics: int = _net(2, "SAC: networks whose lowest estimate is the value.", ge=1, le=10)
    critic_layer_norm: bool = _net(False, "SAC: normalise the critic's hidden layers.")
    activation: Annotated[Literal["tanh", "relu"], Folded] = _net("tanh", "Of the hidden layers.")
    features: Any = _net(
        None,
        "Your own features extractor: a function from the observation space to a torch module.",
    )
    init_std: float = _net(
        0.5, "The first standard deviation of continuous actions, scaled to [-1, 1].", gt=0
    )
    action_bound: float | None = _net(
        None, "Use only continuous actions from -X to X, where the space declares more.", gt=0
    )
    conditioned: bool = _goal(False, "Train one policy that takes the preference as an input.")
    normalize_observations: bool = _net(True, "Standardise inputs by running moments.")

    @field_validator("features")
    @classmethod
    def _makes_modules(cls, value: Any) -> Any:
        if hasattr(value, "forward") and not isinstance(value, type):
            raise ValueError("give a function that makes the module, since each network needs one")
        if not (value is None or isinstance(value, str) or callable(value)):
            raise ValueError("give module:name, or a function of the observation space")
        return value.strip() if isinstance(value, str) else value


class Learning(Networks, Update, Objectives):
    """All that a trainer reads."""

    algo: Annotated[Literal["mo-a2c", "so-a2c", "mo-ppo", "so-ppo", "mo-sac", "so-sac"], Folded] = (
        _run(
            "mo-ppo",
            "mo- keeps the rewards apart: it takes min-norm steps, unless --goal or --conditioned "
            "sets the weights. so- trains on a weighted sum. SAC needs the fewest steps, and "
            "continuous actions. The paper preset and edge caching take mo-a2c.",
        )
    )
    preset: Annotated[Literal["default", "paper"], Folded] = _run(
        "default", "paper is the paper's Algorithm 1 with its settings."
    )
    seed: int = _run(0, "Of the networks, the actions and the environments.", ge=0, lt=2**63)
    total_steps: int = _run(
        512_000,
        "Steps of training, rounded up to a rollout. Evaluations add up to a quarter.",
        ge=1,
        lt=2**63,
    )
    device: str = _run("cpu", "The torch device of the networks.")

    n_envs: int = _data(8, "Parallel environments, over all ranks.", ge=1, le=4096)
    n_steps: int = _data(16, "Steps of each environment in a rollout.", ge=1, le=65_536)
    workers: int = _data(0, "Subprocesses that step the environments, for slow ones.", ge=0, le=256)
    buffer_size: int = _data(1_000_000, "SAC: the most steps that are kept for replay.", ge=1)
    gamma: float = _data(0.99, "The discount.", ge=0, le=1)
    gae_lambda: float = _data(
        0.95, "A2C, PPO: 0 gives one-step advantages, 1 full returns.", ge=0, le=1
    )
    normalize_advantages: bool = _data(True, "Standardise advantages and value targets.")

    @property
    def multi_objective(self) -> bool:
        """Whether the learner keeps the rewards apart."""
        return self.algo.startswith("mo-")

    @property
    def treats_rewards_equally(self) -> bool:
        """Whether nothing tells the learner that one reward matters more than another."""
        aimed = self.goal or self.preference or self.weights or self.conditioned
        return not aimed and (self.multi_objective or self.normalize_rewards)

    @property
    def lacks_span(self) -> bool:
        """Whether a preference's span is yet to be measured. A conditioned policy has its own."""
        return bool(self.preference) and not (self.conditioned or (self.ideal and self.reference))

    @property
    def rollout_size(self) -> int:
        """The steps in a rollout, over all environments."""
        return self.n_envs * self.n_steps

    @property
    def method(self) -> str:
        """The algorithm without its prefix: a2c, ppo or sac."""
        return self.algo[3:]

    @property
    def many_passes(self) -> bool:
        """Whether the algorithm is PPO."""
        return self.method == "ppo"

    @property
    def off_policy(self) -> bool:
        """Whether the algorithm replays earlier steps."""
        return self.method == "sac"

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        """Add the defaults of the preset, the environment and the algorithm."""
        if not isinstance(given, dict):
            return given
        conditioned = cls._read(given, "conditioned")
        paper = fold(given.get("preset")) == "paper"
        env = given.get("env", _DEFAULT_ENV)
        env_id = env.removeprefix("mogd_envs:") if isinstance(env, str) else ""
        of_env = TRAINING_SETTINGS.get(env_id, {})
        prefers_a2c = not conditioned and (paper or "algo" in of_env.get("a2c", ()))
        algo = str(fold(given.get("algo", "mo-a2c" if prefers_a2c else "mo-ppo")))
        method = algo[3:]

        filled = {"ppo": _PPO, "sac": _SAC}.get(method, {})
        if conditioned and method == "ppo":
            length = max(cls._read(given, "total_steps") / _SHORT_RUN, 1)
            filled = filled | _CONDITIONED | {"lr": _CONDITIONED_LR / length**0.5}
        if conditioned and method == "sac":
            filled = filled | _CONDITIONED_SAC
        filled = filled | of_env.get(
            "conditioned" if conditioned and method != "sac" else method, {}
        )
        if "gamma" in filled and given.get("preference") is not None:
            filled["gamma"] = max(filled["gamma"], FAR_SIGHTED)
        if paper:
            filled = _PAPER | ({"actor_hidden": (64,)} if algo.startswith("so") else {})
        filled = filled | {"algo": algo} | given

        # PPO reads only n_minibatches. So a stored config, which has both, means what it did when
        # batch_size was SAC's alone.
        if method == "ppo" and "batch_size" in given and "n_minibatches" not in given:
            rollout_size = cls._read(filled, "n_envs") * cls._read(filled, "n_steps")
            filled["n_minibatches"] = math.ceil(rollout_size / cls._read(filled, "batch_size"))
        return filled

    @classmethod
    def _read(cls, given: dict[str, Any], name: str) -> Any:
        """Return a setting as its field will read it, or the default if that will refuse it."""
        field = cls.model_fields[name]
        try:
            return TypeAdapter(field.rebuild_annotation()).validate_python(given.get(name))
        except ValidationError:
            return field.default

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rollout_size > MAX_BATCH:
            raise ValueError(f"n_envs * n_steps is above the limit of {MAX_BATCH:,}. Lower one")
        if self.off_policy and (self.preset == "paper" or not self.normalize_advantages):
            raise ValueError(f"{self.algo} needs normalize_advantages. Leave it on, with no preset")
        if self.off_policy and self.buffer_size < 2 * self.rollout_size:
            raise ValueError(
                f"Give a buffer_size of two rollouts or more: {2 * self.rollout_size:,}"
            )
        if self.weights and self.multi_objective and not self.goal:
            raise ValueError(
                f"{self.algo} finds its own weights. Use preference, an so- algo, or a goal that "
                "starts from these weights"
            )
        if self.preference and not self.multi_objective:
            raise ValueError(f"{self.algo} takes no preference. Use weights, or an mo- algo")
        if self.conditioned and not self.multi_objective:
            raise ValueError(f"{self.algo} has one sum to serve. conditioned needs an mo- algo")
        if self.conditioned and not self.normalize_advantages:
            raise ValueError("conditioned needs normalize_advantages. Leave it on, with no preset")
        # A conditioned policy from init_from may train on for one preference: a front's point.
        is_narrowed = getattr(self, "init_from", None) is not None
        if self.conditioned and (self.at_least or (self.preference and not is_narrowed)):
            raise ValueError(
                "A conditioned policy serves every preference, so it trains with no preference or "
                "at_least. Choose afterwards, with eval --preference"
            )
        if self.at_least and not self.multi_objective:
            raise ValueError(f"{self.algo} has fixed weights. at_least needs an mo- algo")
        if self.goal and not self.multi_objective:
            raise ValueError(f"{self.algo} has fixed weights. goal needs an mo- algo")
        if self.goal and (self.preference or self.conditioned):
            raise ValueError(
                "A goal leaves no trade-off to choose, so it takes no preference and is not "
                "conditioned. To keep another return up, constrain it with at_least"
            )
        if self.goal and not self.normalize_advantages:
            raise ValueError("goal needs normalize_advantages. Leave it on, with no preset")
        for best, worst in zip(self.ideal or (), self.reference or (), strict=False):
            if best <= worst:
                raise ValueError(f"give an ideal above the reference, not {best:g} and {worst:g}")
        return self
