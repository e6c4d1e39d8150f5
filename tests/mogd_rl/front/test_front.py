import json

import joblib
import numpy as np
import pytest
from distributed import Client

import mogd_rl
from mogd_rl._front.aims import next_preferences, swept_weights
from mogd_rl._front.quality import dominated
from tests.mogd_rl.toys import TOY

CIRCLE = {"env": "tests.mogd_rl.toys:Circle-v0", "n_envs": 4, "eval_episodes": 0}


def test_the_points_cover_a_known_front(cli, tmp_path):
    flags = f"--env {CIRCLE['env']} --n-envs 4 --total-steps 8000 --reference 0,0 --jobs 1"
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
        assert mogd_rl.evaluate(tmp_path / "f" / point["run"]).mean_return == point["mean_return"]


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
    settings |= {"algo": "so-a2c", "n_envs": 4, "total_steps": 256, "reference": [0] * 5}
    result = mogd_rl.front(settings, 2, jobs=2, out=tmp_path / "f")
    assert not (tmp_path / "trap").exists()
    assert (len(result["points"]), result["hypervolume"]) == (2, 5**5)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gives_the_same_front(tmp_path):
    alone = mogd_rl.front(CIRCLE, 2, jobs=1, total_steps=256, out=tmp_path / "alone")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with Client(n_workers=1, threads_per_worker=1, **local), joblib.parallel_config("dask"):
        assert mogd_rl.front(CIRCLE, 2, total_steps=256, out=tmp_path / "dask") == alone


def test_preferences_keep_the_correlation_of_objectives_and_stay_inside_the_reference():
    reached = np.array([[1, 0.1, 1], [-3, 1, -3], [0.6, 0.7, 0.6]])
    chosen = next_preferences(reached, np.empty((0, 3)), 4)
    np.testing.assert_allclose(chosen[:, 0], chosen[:, 2])
    assert (chosen > 0).all()
    assert np.diff(np.sort(chosen[:, 1])).min() > 0.03


def test_a_sweep_is_even():
    np.testing.assert_allclose(swept_weights(2, 2), [[0.25, 0.75], [0.75, 0.25]])
    # Each centroid of a triangle's three equal cells has 11/18 at its corner.
    np.testing.assert_allclose(np.sort(swept_weights(3, 3).max(axis=0)), [11 / 18] * 3, atol=0.06)


def test_equal_points_do_not_dominate_each_other():
    assert dominated(np.array([[1, 1], [1, 1], [1, 0], [0, 2]])).tolist() == [
        False,
        False,
        True,
        False,
    ]
