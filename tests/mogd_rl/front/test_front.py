import json
import re
import shutil

import joblib
import numpy as np
import pytest
import torch
from distributed import Client
from threadpoolctl import threadpool_info

import mogd_rl
from mogd_rl._front.aims import best_aims, swept_weights
from mogd_rl._front.quality import dominated, hypervolume
from tests.mogd_rl.runs import ROOT, weights
from tests.mogd_rl.toys import TOY, Circle

pytestmark = pytest.mark.usefixtures("no_curves")
CIRCLE = {"env": "tests.mogd_rl.toys:Circle-v0", "n_envs": 4, "eval_episodes": 0}


@pytest.mark.parametrize(
    "form", ["--total-steps 5000", "--total-steps 8000 --algo mo-a2c --n-envs 4"]
)
def test_the_points_cover_a_known_front(cli, tmp_path, form):
    flags = f"--env {CIRCLE['env']} {form} --eval-episodes 0 --reference 0,0 --jobs 1"
    assert cli("front", *flags.split(), "--points", 4, "--out", "f")[0] == 0
    result = json.loads((tmp_path / "f" / "front.json").read_text())
    returns = np.array(sorted(point["mean_return"] for point in result["points"]))
    assert result["hypervolume"] == pytest.approx(np.diff(returns[:, 0], prepend=0) @ returns[:, 1])
    assert result["hypervolume"] > 0.8 * 1000 * np.pi / 4
    angles = np.linspace(0, np.pi / 2, 11)
    known = np.c_[np.cos(angles), 1000 * np.sin(angles)]
    assert result["igd"] == pytest.approx(
        np.linalg.norm(known[:, None] - returns, axis=2).min(1).mean()
    )
    for point in result["points"]:
        replayed = mogd_rl.evaluate(tmp_path / "f" / point["run"]).mean_return
        # The one policy's points are played side by side, and a batch's sums round differently.
        assert replayed == pytest.approx(point["mean_return"], rel=0 if "a2c" in form else 1e-5)


def test_the_default_fronts_points_are_runs_of_their_own_that_stay_as_it_grows(tmp_path):
    settings = {"env": "mogd/LQR-v0", "total_steps": 700, "out": tmp_path / "f"}
    few, more = (mogd_rl.front(settings, count)["points"] for count in (2, 3))
    assert [x["preference"] for x in more[:2]] == [x["preference"] for x in few]
    assert len({tuple(x["preference"]) for x in more}) == 3
    whole, state = mogd_rl.load(tmp_path / "f" / "policy"), [0.5, -0.5]
    assert whole.config.total_steps == 2100
    run = shutil.move(tmp_path / "f" / more[2]["run"], tmp_path / "elsewhere")
    expected = whole.predict(state, preference=more[2]["preference"])
    assert mogd_rl.load(run).predict(state).tolist() == expected.tolist()
    assert expected.tolist() != whole.predict(state).tolist()
    further = {"init_from": run, "at_least": {"cost_0": -9}, "out": tmp_path / "further"}
    started = mogd_rl.train(further, callback=lambda row: False).policy
    np.testing.assert_allclose(started.predict(state), expected, rtol=1e-4)


def test_a_front_that_was_begun_with_separate_policies_keeps_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    apart = mogd_rl.front(CIRCLE, 1, jobs=1, total_steps=64, conditioned=False)
    (folder,) = tmp_path.glob("runs/*")
    assert mogd_rl.front(CIRCLE, 1, total_steps=64) == apart
    assert mogd_rl.front(CIRCLE, 1, total_steps=64, out=folder) == apart
    assert not (folder / "policy").exists() and list(tmp_path.glob("runs/*")) == [folder]


def test_a_failed_run_loses_no_other_and_the_next_call_finishes_it(tmp_path):
    (tmp_path / "trap").write_text("once")
    settings = {"env": TOY, "env_kwargs": {"trap": tmp_path / "trap"}, "out": tmp_path / "f"}
    settings |= {"algo": "so-a2c", "n_envs": 4, "total_steps": 256, "reference": "0,-20"}
    with pytest.raises(mogd_rl.RunError, match=r"1 of 2 runs failed.*point-00.*NaN"):
        mogd_rl.front(settings, 2, jobs=1)
    kept = json.loads((tmp_path / "f" / "front.json").read_text())["points"]
    assert [point["run"] for point in kept] == ["point-01"]
    written = (tmp_path / "f" / "point-01" / "checkpoint.pt").stat().st_mtime_ns
    assert len(mogd_rl.front(settings, 2, jobs=1)["points"]) == 2
    assert (tmp_path / "f" / "point-01" / "checkpoint.pt").stat().st_mtime_ns == written
    with pytest.raises(mogd_rl.InputError, match="begun with seed=0"):
        mogd_rl.front(settings, 2, seed=1)


def test_without_a_folder_the_same_settings_find_their_own_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (0, 1, 1, 0):
        mogd_rl.front(CIRCLE, 1, jobs=1, total_steps=64, seed=seed)
    assert len(list(tmp_path.glob("runs/*"))) == 2


def test_a_process_that_dies_loses_no_run(tmp_path):
    (tmp_path / "trap").write_text("die")
    settings = {"env": TOY, "env_kwargs": {"trap": tmp_path / "trap", "reward": [1] * 5}}
    settings |= {
        "algo": "so-a2c",
        "n_envs": 4,
        "total_steps": 256,
        "reference": [0] * 5,
    }
    result = mogd_rl.front(settings, 2, jobs=2, out=tmp_path / "f")
    assert not (tmp_path / "trap").exists()
    assert (len(result["points"]), result["hypervolume"]) == (2, 5**5)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gives_the_same_front(tmp_path):
    apart = CIRCLE | {"conditioned": False}
    alone = mogd_rl.front(apart, 2, jobs=1, total_steps=256, out=tmp_path / "alone")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with Client(n_workers=1, threads_per_worker=1, **local), joblib.parallel_config("dask"):
        assert mogd_rl.front(apart, 2, total_steps=256, out=tmp_path / "dask") == alone


def test_aims_go_where_the_hypervolume_is_and_later_ones_fill_the_gaps():
    shares = np.linspace(-0.5, 1.5, 201)
    line = np.c_[shares, 1 - shares]  # on which the best points are evenly spaced
    first = best_aims(line, np.empty((0, 2)), 3)
    np.testing.assert_allclose(np.sort(first[:, 0]), [0.25, 0.5, 0.75], atol=0.03)
    more = np.sort(best_aims(line, first, 4)[:, 0])
    np.testing.assert_allclose(more, [0.125, 0.375, 0.625, 0.875], atol=0.04)
    assert len(np.unique(best_aims(np.ones((1, 256)), np.empty((0, 256)), 3), axis=0)) == 3


def test_a_sweep_is_even_also_when_it_grows():
    first = swept_weights(2, 2, np.empty((0, 2)))
    np.testing.assert_allclose(first, [[0.25, 0.75], [0.75, 0.25]])
    added = np.sort(swept_weights(2, 3, first)[:, 0])
    np.testing.assert_allclose(added, [1 / 12, 0.5, 11 / 12], atol=0.02)
    # Each centroid of a triangle's three equal cells has 11/18 at its corner.
    corners = swept_weights(3, 3, np.empty((0, 3))).max(axis=0)
    np.testing.assert_allclose(corners, [11 / 18] * 3, atol=0.06)


def test_one_policy_gives_a_front_whose_commands_give_its_points(cli, tmp_path):
    flags = f"front --conditioned --env {CIRCLE['env']} --total-steps 16000 --out f".split()
    assert cli(*flags, "--points", 2)[0] == 0
    trained = weights(tmp_path / "f" / "policy")
    assert cli(*flags, "--points", 41)[0] == 0
    assert torch.equal(weights(tmp_path / "f" / "policy"), trained)
    points = json.loads((tmp_path / "f" / "front.json").read_text())["points"]
    assert [point["run"] for point in points] == ["policy"] * 41
    assert hypervolume(np.array([x["mean_return"] for x in points]), [0, 0]) > 0.9 * 250 * np.pi
    page = (tmp_path / "f" / "front.html").read_text(encoding="utf-8")
    command = re.findall(r'"command": "mogd-rl (.*?)"', page)[10]
    returns = json.loads(cli(*command.split(), "--json")[1])["mean_return"]
    aim = [float(share) for share in command.split()[3].split(",")]
    (point,) = (x for x in points if x["preference"] == pytest.approx(aim))
    assert returns == pytest.approx(point["mean_return"], rel=1e-4)


def test_runs_in_parallel_may_have_workers_of_their_own(tmp_path):
    settings = {"env": TOY, "algo": "so-a2c", "total_steps": 64, "reference": "0,-20", "workers": 1}
    (point,) = mogd_rl.front(settings, 1, jobs=2, out=tmp_path)["points"]
    assert point["mean_return"] == [5, -10]


def test_the_runs_of_another_front_are_not_taken_for_this_ones(tmp_path):
    (tmp_path / "point-03").mkdir()
    with pytest.raises(mogd_rl.InputError, match="another front's point-03"):
        mogd_rl.front(CIRCLE, out=tmp_path)


def test_a_front_of_format_1_goes_on_with_its_own_settings(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "mogd_rl" / "format-1-front", tmp_path / "f")
    old = json.loads((folder / "plan.json").read_text())
    given = {"env": "mogd/LQR-v0", "total_steps": 256, "out": folder, "jobs": 1}
    given |= {"actor_hidden": 4, "critic_hidden": 4}
    with pytest.raises(mogd_rl.InputError, match=r"begun with lr=0\.0003"):
        mogd_rl.front(points=2, lr=0.1, **given)
    first, second = mogd_rl.front(points=2, **given)["points"]
    assert first["mean_return"] == old["results"]["0"]["mean_return"]
    was, now = (mogd_rl.load(folder / point["run"]).config for point in (first, second))
    assert now.replace(out=was.out, preference=was.preference).stored() == was.stored()


def test_a_fronts_runs_keep_to_their_threads(tmp_path):
    seen = set()

    def watched():
        blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        if any(tmp_path.glob("point-00/*")):
            seen.add((torch.get_num_threads(), *(pool["num_threads"] for pool in blas)))
        return Circle()

    settings = {"algo": "so-a2c", "reference": "0,0", "total_steps": 64, "threads": 2, "jobs": 1}
    mogd_rl.front(CIRCLE | {"env": watched}, 1, out=tmp_path, **settings)
    assert {2} in map(set, seen)


def test_equal_points_do_not_dominate_each_other():
    assert dominated(np.array([[1, 1], [1, 1], [1, 0], [0, 2]])).tolist() == [
        False,
        False,
        True,
        False,
    ]
