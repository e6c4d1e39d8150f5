"""A setting that the user gives either changes the run with no warning, or is named in one."""

import re
import warnings
from contextlib import closing

import gymnasium
import numpy as np
import psutil
import pytest
import torch

import mogd_rl
from mogd_rl import Config, InputError
from mogd_rl._config.config import chosen_settings
from mogd_rl._run.ignored import warn_of_ignored_settings
from mogd_rl._run.train import prepared
from mogd_rl._run.trainer import Trainer
from tests.mogd_rl.runs import weights
from tests.mogd_rl.toys import Scatter

ALGOS = [f"{prefix}-{method}" for method in ("a2c", "ppo", "sac") for prefix in ("mo", "so")]
SPAN = {"reference": (-99, -99, -99), "ideal": (0, 0, 0)}


class Worsening(gymnasium.Env):
    """Two rewards are opposed, and the first declines after a while. The guard answers that."""

    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,))
    steps = 0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        decline = 0.5 * max(self.steps // 4 - 12, 0)  # it is the same within a rollout
        self.steps += 1
        rewards = {"a": 10 - decline + action[0], "b": 10 - action[0]}
        return 0, rewards, True, False, {}


def linear_features(space):
    return torch.nn.Linear(space.shape[0], 3)


# Another value for each setting than any run below starts from.
LEARNING = {
    "env": "mogd/LQR-v0",
    "env_kwargs": {"names": "ab"},
    "wrappers": "gymnasium.wrappers:TimeLimit(2)",
    "objectives": "-a,b,c",
    "preset": "paper",
    "seed": 1,
    "total_steps": 80,
    "goal": "b",
    "reward_scale": (4, 0.25, 1),  # powers of two leave no trace in rounding
    "weights": (3, 1, 1),
    "preference": (1, 3, 1),
    "at_least": {"c": 5},
    "reference": (-5, -20, -20),
    "ideal": (9, 1, 1),
    "normalize_rewards": False,
    "guard": True,
    "evenness": 0.1,
    "averaging": 0.3,
    "conditioned": True,
    "n_envs": 1,
    "n_steps": 4,
    "buffer_size": 32,
    "gamma": 0.5,
    "gae_lambda": 0.1,
    "normalize_advantages": False,
    "optimizer": "sgd",
    "lr": 0.1,
    "critic_lr": 0.1,
    "std_rate": 3,
    "final_std": 0.02,
    "anneal": False,
    "loss_reduction": "sum",
    "max_grad_norm": 0.01,
    "ent_coef": 2,
    "bound_coef": 9,
    "n_epochs": 3,
    "n_minibatches": 3,
    "clip_range": 0.001,
    "batch_size": 8,
    "replay_ratio": 0.25,
    "tau": 0.5,
    "n_critics": 3,
    "critic_layer_norm": True,
    "td_steps": 2,
    "actor_hidden": 3,
    "critic_hidden": 3,
    "activation": None,  # the one that is not the default
    "features": linear_features,
    "init_std": 0.2,
    "action_bound": 0.5,
    "normalize_observations": False,
}
RUNNING = {
    "device": "meta",
    "threads": 2,
    "workers": 1,
    "eval_episodes": 0,
    "evaluations": 1,
    "watch": "a",
    "tensorboard": True,
    "init_from": None,  # an earlier run
}
AIMS = {
    "discrete": {"env_kwargs": {"actions": "discrete"}},
    "one reward": {"env_kwargs": {"names": "a"}},
    "goal": {"goal": "a"},
    "goal and constraint": {"goal": "a", "at_least": {"b": 5}, "total_steps": 192},
    "preference": {"preference": (1, 1, 1), **SPAN},
    "conditioned": {"conditioned": True},
}


def small(algo):
    """A run of a few rollouts, with only settings that its algorithm reads."""
    own = {"a2c": {"total_steps": 96}, "ppo": {"n_epochs": 2}, "sac": {"replay_ratio": 0.125}}[
        algo[3:]
    ]
    shape = {"n_envs": 2, "n_steps": 8, "actor_hidden": 4, "critic_hidden": 4}
    own |= {"final_std": 0}  # a standard deviation at its limit would hide std_rate
    return {"env": Scatter, "algo": algo, "total_steps": 64, "lr": 0.002, **shape, **own}


def ignored(call):
    """The call's result, and the names of the settings that it warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, re.findall(r"(\w+) has no effect", " ".join(str(x.message) for x in caught))


def learned(settings):
    """The networks' weights after such a run."""
    asked = Config().replace(**settings)
    config, task = prepared(asked)
    warn_of_ignored_settings(config, task.interface, chosen_settings(asked))
    with closing(Trainer(config, task)) as run:
        if not config.off_policy:  # one mean starts out of bounds, so that bound_coef has work
            network = run.policy.actor.network
            network.layers[-1][1].data[0] = 1.2 / network.output_gain
        while not run.done:
            run.iterate()
    return torch.cat([run.algorithm.actor_optimizer.buffer, run.algorithm.critic.optimizer.buffer])


def check_acts_or_is_named(base, names):
    usual, _ = ignored(lambda: learned(base))
    for name in names:
        if name == "guard" and base == small(base["algo"]) and base["algo"].startswith("mo"):
            check_the_guard_acts(base)
            continue
        changes = {name: LEARNING[name]}
        if name == "activation":
            changes[name] = "relu" if Config(**base).activation == "tanh" else "tanh"
        if name in ("reward_scale", "weights", "preference", "reference", "ideal"):
            changes[name] = changes[name][: len(base.get("env_kwargs", {}).get("names", "abc"))]
        if name == "preference" and base["algo"].startswith("mo"):
            changes |= {key: x[: len(changes[name])] for key, x in SPAN.items()}
        try:
            found, named = ignored(lambda changes=changes: learned(base | changes))
        except InputError as refusal:
            assert name in str(refusal)
            continue
        assert found.equal(usual) == (name in named), name


def check_the_guard_acts(base):
    """It needs many returns to see a decline."""
    longer = base | {"env": Worsening, "total_steps": 2560, "n_envs": 16, "n_steps": 4}
    longer |= {"averaging": 0, "lr": 1e-4}
    longer |= {"n_epochs": 1, "n_minibatches": 1} if base["algo"] == "mo-ppo" else {}
    longer |= {"critic_lr": 0.02, "replay_ratio": 0.0625} if base["algo"] == "mo-sac" else {}
    assert not learned(longer | {"guard": True}).equal(learned(longer))


def test_no_setting_is_left_out():
    assert {*LEARNING, *RUNNING, "algo", "out"} == set(Config.model_fields)
    assert len({tuple(learned(small(algo)).tolist()) for algo in ALGOS}) == len(ALGOS)


@pytest.mark.parametrize("algo", ALGOS)
def test_every_setting_of_learning_acts_or_is_named(algo):
    check_acts_or_is_named(small(algo), LEARNING)


@pytest.mark.parametrize("aim", AIMS)
def test_the_settings_that_depend_on_the_aim_or_the_spaces_act_or_are_named(aim):
    names = ["reward_scale", "normalize_rewards", "guard", "evenness", "averaging"]
    names += ["reference", "ideal"]
    if aim == "discrete":
        names = ["init_std", "final_std", "std_rate", "ent_coef", "bound_coef", "action_bound"]
    elif aim == "one reward":
        names += ["weights", "preference"]
    for algo in ("mo-a2c", "mo-ppo") if aim == "discrete" else ("mo-a2c", "mo-sac"):
        check_acts_or_is_named(small(algo) | AIMS[aim], names)


@pytest.mark.parametrize("algo", ["so-a2c", "mo-ppo", "mo-sac"])
def test_every_setting_of_running_shows_in_the_run_or_is_refused_by_name(algo, tmp_path, no_curves):
    def seen(folder, **settings):
        marks = []

        def watch(row):
            children = {child.pid for child in psutil.Process().children()} - earlier_children
            marks.append((row, torch.get_num_threads(), bool(children)))

        earlier_children = {child.pid for child in psutil.Process().children()}
        run = mogd_rl.train(small(algo), out=tmp_path / folder, callback=watch, **settings)
        return marks, sorted(path.name for path in run.folder.iterdir())

    usual = seen("usual")
    assert seen("again") == usual
    for name, value in (RUNNING | {"init_from": tmp_path / "usual"}).items():
        if name == "device":
            with pytest.raises(InputError, match="device"):
                seen(name, device=value)
        else:
            assert seen(name, **{name: value}) != usual, name
    with pytest.warns(UserWarning, match="evaluations has no effect: eval_episodes is 0"):
        seen("neither", eval_episodes=0, evaluations=3)


def test_a_warning_names_what_was_probably_meant_and_a_stored_config_raises_none(cli, no_curves):
    flags = "train --env mogd/LQR-v0 --total-steps 64 --n-steps 8 --eval-episodes 1"
    with warnings.catch_warnings(action="always"):
        errors = cli(*flags.split(), "--replay-ratio", 4, "--out", "a")[2]
        assert re.fullmatch(r"Warning: replay_ratio has no effect: .*mo-ppo.*n_epochs\?\n", errors)
        assert cli("train", "--config", "a/config.toml", "--out", "b")[2] == ""
        assert cli("resume", "a", "--total-steps", 128)[2] == ""
        errors = cli("train", "--config", "a/config.toml", "--tau", 0.1, "--out", "c")[2]
        assert re.findall(r"(\w+) has no effect", errors) == ["tau"]
    stored = mogd_rl.load("b").config
    assert ignored(lambda: mogd_rl.train(stored, out="d"))[1] == []
    assert ignored(lambda: mogd_rl.train(stored.replace(tau=0.1), out="e"))[1] == ["tau"]


def test_batch_size_is_ppos_minibatch(train):
    settings = {"env": "mogd/LQR-v0", "algo": "mo-ppo", "n_steps": 16, "total_steps": 64}
    by_size = train(batch_size=32, n_epochs=2, **settings)
    assert weights(by_size).equal(weights(train(n_minibatches=2, n_epochs=2, **settings)))
    stored = mogd_rl.load(by_size).config
    assert stored.replace(batch_size=24).n_minibatches == 3  # none is larger than asked
    assert by_size.config.replace(n_envs=8).n_minibatches == 4
    with pytest.warns(UserWarning, match="batch_size has no effect: n_minibatches"):
        train(batch_size=32, n_minibatches=1, n_epochs=2, **settings)


def test_an_edit_of_a_runs_config_acts_or_is_named(train):
    path = (
        train(env="mogd/LQR-v0", algo="mo-ppo", n_steps=16, total_steps=64).folder / "config.toml"
    )
    text = path.read_text().replace("batch_size = 128", "batch_size = 32")
    path.write_text(text.replace("tau = 0.01", "tau = 0.5"))
    run, named = ignored(lambda: mogd_rl.resume(path.parent, 128))
    assert (run.config.n_minibatches, named) == (2, ["tau"])


def test_an_edited_ent_coef_reaches_a_conditioned_run_that_adapts_its_own(train):
    settings = {"env": Scatter, "env_kwargs": {"actions": "discrete"}, "conditioned": True}
    plain, edited = (train(n_steps=8, total_steps=32, **settings).folder for _ in range(2))
    path = edited / "config.toml"
    path.write_text(path.read_text().replace("ent_coef = 0.1", "ent_coef = 2.0"))
    assert not weights(mogd_rl.resume(edited, 64)).equal(weights(mogd_rl.resume(plain, 64)))


def test_a_front_warns_once_for_all_its_runs(tmp_path, no_curves):
    settings = small("mo-a2c") | SPAN | {"tau": 0.5, "evenness": 0.1, "eval_episodes": 0}
    _, named = ignored(lambda: mogd_rl.front(settings, 2, jobs=1, out=tmp_path / "apart"))
    assert named == ["tau", "evenness"]
    _, named = ignored(lambda: mogd_rl.front(small("mo-ppo"), 1, jobs=2, out=tmp_path / "one"))
    assert named == ["jobs"]
