"""Runs and fronts that commits e7dd6c6 and 0c1e7cc stored. The folders are never regenerated."""

import csv
import json
import shutil
import tomllib

import numpy as np
import pytest
import torch

import mogd_rl
from mogd_rl._store.checkpoint import read_checkpoint
from tests.mogd_rl.runs import ROOT, weights

SAVED = ROOT / "tests" / "mogd_rl"
pytestmark = [
    pytest.mark.usefixtures("no_curves"),
    pytest.mark.filterwarnings("ignore:The constraint"),
]


def rows(folder):
    with (folder / "metrics.csv").open(newline="") as file:
        return [{key: x for key, x in row.items() if x} for row in csv.DictReader(file)]


STORED = [f"format-2/{name}" for name in ("floor", "conditioned", "treasure")]
STORED += [f"format-3/{name}" for name in ("floor", "guard", "ppo", "goal", "conditioned")]
STORED += [f"format-3/{name}" for name in ("sac", "sac-goal")]


@pytest.mark.parametrize("name", STORED)
def test_a_run_loads_and_goes_on_with_its_own_settings(tmp_path, name):
    saved = SAVED / name
    folder = shutil.copytree(saved, tmp_path / "run")
    recorded = json.loads((folder / "recorded.json").read_text())
    action = mogd_rl.load(folder).predict(recorded["observation"])
    np.testing.assert_allclose(action, recorded["action"], rtol=1e-5)
    assert mogd_rl.evaluate(folder, 2).mean_return == pytest.approx(recorded["mean_return"], 1e-4)

    run = mogd_rl.resume(folder, 1024)  # with no warning of the settings that it ignores
    assert run.steps == 1024 and not weights(run).equal(weights(saved))
    assert rows(folder)[: len(rows(saved))] == rows(saved)
    settings = tomllib.loads((saved / "config.toml").read_text()) | {"total_steps": 1024}
    assert {key: run.config.stored()[key] for key in settings} == settings
    if name not in ("format-2/floor", "format-2/treasure"):  # their controllers have been retuned
        action = run.policy.predict(recorded["observation"])
        np.testing.assert_allclose(action, recorded["action_at_1024"], rtol=1e-3)


def test_a_new_run_takes_over_a_stored_sac_runs_critic(tmp_path):
    """It is one network with a layer norm, where a new run has two without."""
    saved = SAVED / "format-3" / "sac"
    run = mogd_rl.train(init_from=saved, total_steps=1, replay_ratio=1e-6, out=tmp_path)
    assert (run.config.n_critics, run.config.critic_layer_norm) == (1, True)
    before, after = (read_checkpoint(folder)["agent"]["critic"] for folder in (saved, tmp_path))
    torch.testing.assert_close(after, before)


def test_a_front_that_was_given_a_batch_size_goes_on_without_its_effect(tmp_path):
    folder = shutil.copytree(SAVED / "format-3-separate-front", tmp_path / "f")
    plan = json.loads((folder / "plan.json").read_text())
    plan["config"]["batch_size"] = 512  # all that the release did with it
    (folder / "plan.json").write_text(json.dumps(plan))
    given = {key: plan["config"][key] for key in ("env", "algo", "reference", "batch_size")}
    given |= {"total_steps": 256, "actor_hidden": 4, "critic_hidden": 4, "eval_episodes": 2}
    mogd_rl.front(given, points=2, jobs=1, evaluations=1, out=folder)
    assert mogd_rl.load(folder / "point-01").config.n_minibatches == 8


def test_a_front_goes_on_with_its_own_settings(tmp_path):
    folder = shutil.copytree(SAVED / "format-2-front", tmp_path / "f")
    old = json.loads((folder / "plan.json").read_text())
    given = {"env": "mogd/LQR-v0", "total_steps": 256, "out": folder, "jobs": 1}
    given |= {"actor_hidden": 4, "critic_hidden": 4}
    with pytest.raises(mogd_rl.InputError, match=r"begun with lr=0\.001"):
        mogd_rl.front(points=2, lr=0.1, **given)
    first, second = mogd_rl.front(points=2, **given)["points"]
    assert first["mean_return"] == old["results"]["0"]["mean_return"]
    was, now = (mogd_rl.load(folder / point["run"]).config for point in (first, second))
    assert now.algo == "mo-a2c"
    assert now.replace(out=was.out, preference=was.preference).stored() == was.stored()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("format-3-front", {}),
        ("format-3-separate-front", {"conditioned": False, "algo": "so-ppo", "reference": "-9,-9"}),
        ("format-3-sac-front", {"algo": "so-sac", "reference": "-9,-9", "batch_size": 8}),
    ],
)
def test_a_front_of_format_3_gains_the_points_that_its_release_would_add(tmp_path, name, settings):
    folder = shutil.copytree(SAVED / name, tmp_path / "f")
    given = {"env": "mogd/LQR-v0", "total_steps": 256, "actor_hidden": 4, "critic_hidden": 4}
    given |= {"eval_episodes": 2, "evaluations": 1, "out": folder}
    points = mogd_rl.front(given | settings, points=3, jobs=1)["points"]
    recorded = json.loads((folder / "recorded.json").read_text())["three_points"]
    for point, expected in zip(points, recorded, strict=True):
        assert point["preference"] == pytest.approx(expected["preference"])
        assert point["mean_return"] == pytest.approx(expected["mean_return"], rel=1e-3)
