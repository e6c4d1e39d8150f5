"""A run with a replay buffer: its files, and the commands that use the run."""

import shutil
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch

import mogd_rl
from mogd_rl import InputError
from mogd_rl._store import files
from tests.mogd_rl.runs import weights
from tests.mogd_rl.toys import SPACES, TOY


@pytest.fixture
def sac(train):
    small = {"actor_hidden": 8, "critic_hidden": 8, "batch_size": 16, "replay_ratio": 0.1}
    return partial(train, algo="mo-sac", env="mogd/LQR-v0", n_steps=16, **small)


@pytest.mark.parametrize(
    "settings", [{"buffer_size": 200}, {"conditioned": True}, {"goal": "cost_0", "n_steps": 64}]
)
def test_a_stopped_run_resumes_to_the_unbroken_one(sac, settings):
    unbroken = sac(total_steps=1024, **settings)
    stopped = sac(total_steps=1024, callback=lambda row: row["steps"] < 600, **settings)
    assert stopped.steps < 1024
    assert torch.equal(weights(mogd_rl.resume(stopped)), weights(unbroken))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("renames", range(19, 23))
def test_a_kill_between_any_two_renames_loses_nothing(sac, tmp_path, monkeypatch, renames):
    """Nor does the loss of the latest checkpoint after it."""
    unbroken, replace, left = sac(buffer_size=128), files.Path.replace, iter(range(renames))

    def dying(path, target):
        if next(left, None) is None:
            raise Killed
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(files.Path, "replace", dying)
        sac(buffer_size=128, out=tmp_path / "killed")
    (shutil.copytree(tmp_path / "killed", tmp_path / "worse") / "checkpoint.pt").unlink(True)
    for name in ("killed", "worse"):
        assert 0 < torch.load(tmp_path / name / "checkpoint.previous.pt")["steps"] < 512
        assert torch.equal(weights(mogd_rl.resume(tmp_path / name)), weights(unbroken))
        assert len(list((tmp_path / name / "replay").iterdir())) == 3  # 128 steps, and 64 before


def test_a_damaged_buffer_is_named_and_only_going_on_needs_it(sac, tmp_path):
    run = sac()
    first = min((run.folder / "replay").iterdir())
    first.write_bytes(first.read_bytes()[:-1] + b"x")
    assert mogd_rl.resume(run).after == run.after
    with pytest.raises(InputError, match=f"{first.name}.*--init-from"):
        mogd_rl.resume(run, 1024)
    again = mogd_rl.train(init_from=run.folder, out=tmp_path / "b", callback=lambda row: False)
    assert again.config.algo == "mo-sac" and torch.equal(weights(again), weights(run))
    with pytest.raises(InputError, match="such as mo-sac"):
        mogd_rl.train(init_from=run.folder, algo="mo-ppo", out=tmp_path / "c")


def test_the_buffers_memory_is_stated_and_one_that_cannot_fit_is_refused(sac, tmp_path, capsys):
    run = sac()
    mogd_rl.resume(run, verbose=True)
    stored = sum(x.nbytes for path in run.folder.glob("replay/*") for x in load(path).values())
    assert f"512 steps takes {stored / 1e6:.3g} MB" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(InputError, match=r"GB.* are free\. Give a buffer_size of at most"):
        sac(buffer_size=10**13, total_steps=10**13, out=tmp_path / "huge")
    assert not (tmp_path / "huge").exists()


def load(path):
    with np.load(path) as columns:
        return dict(columns)


@pytest.mark.parametrize(
    ("observations", "actions"),
    [("image", "box"), ("discrete", "open box"), ("box", "large integers")],
)
def test_the_export_acts_as_the_policy_does(sac, observations, actions):
    kwargs = {"observations": observations, "actions": actions}
    run = sac(env=TOY, env_kwargs=kwargs, total_steps=128, lr=0.1, conditioned=True)
    SPACES[observations].seed(0)
    batch = np.array([SPACES[observations].sample() for _ in range(5)])
    model = onnxruntime.InferenceSession(mogd_rl.export(run, preference=[1, 3]))
    (found,) = model.run(None, {"observation": batch})
    expected = mogd_rl.load(run).predict(batch, preference=[1, 3])
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
