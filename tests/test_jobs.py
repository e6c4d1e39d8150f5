"""Short forms of benchmarks/jobs.py: the defaults beside sums that train on the same batches."""

from functools import partial

import pytest

from benchmarks.jobs import run
from benchmarks.problems import MixedUnits
from mogd import MinNormOptimizer
from tests.seeds import holds_on_most_seeds

pytestmark = pytest.mark.filterwarnings("error::mogd.StallWarning")


def over_a_sum(job, steps, weights, seed=7):
    ours, theirs = (run(job, method, steps, 1, seed)["error"] for method in ("mogd", weights))
    return ours / theirs


@pytest.mark.parametrize("job", ["ramped", "late", "cyclic"])
def test_a_scheduled_loss_does_not_take_over(job):
    assert over_a_sum(job, 400, (1, 0.1)) < 1.3


def test_mixed_units_train_as_if_the_units_were_known():
    assert over_a_sum("mixed units", 300, (MixedUnits.units**-2).tolist()) < 1.1


def test_fixed_says_keep_an_adversarial_loss_in_its_place(monkeypatch):
    fixed = partial(MinNormOptimizer, weighting=lambda _: [0.8, 0.2])
    monkeypatch.setattr("benchmarks.jobs.MinNormOptimizer", fixed)
    assert over_a_sum("adversarial", 400, (100, 1)) < 1.3


def test_a_boundary_is_not_drowned_by_its_equation():
    # The network is far from converged this early, so the yardstick is the plain sum.
    assert over_a_sum("Helmholtz", 700, (1, 1)) < 0.5


def test_a_constant_that_one_loss_alone_reaches_is_found():
    # The conductivity starts 1.5 from its true value. The job runs whole, since the miss
    # swings widely until the learning rate has decayed.
    assert holds_on_most_seeds(
        lambda seed: run("inverse heat", "mogd", None, 1, seed)["error"] < 0.3
    )
