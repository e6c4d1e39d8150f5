from importlib import import_module

import numpy as np
import pytest

from benchmarks import harness, step_cost
from benchmarks.models import mlp

NAMES = [
    "concave_front",
    "edge_caching",
    "fronts",
    "multimnist",
    "step_cost",
    "theorem",
    "trainer_speed",
]


@pytest.mark.filterwarnings("ignore")  # the peers'
@pytest.mark.parametrize("name", NAMES)
def test_the_quick_form_writes_its_tables_and_picture(tmp_path, name):
    import_module(f"benchmarks.{name}").main(["--quick", "--jobs", "1", "--out", str(tmp_path)])
    text = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert " nan " not in text
    assert text.count("\n| ---") == harness.section(name)[1].count("\n| ---") > 0
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_interval_is_students():
    assert harness.interval([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * np.sqrt(0.5)), rel=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_the_peak_of_a_plain_step_is_weights_gradients_and_adams_moments():
    size = sum(param.nbytes for param in mlp(512, 12)[0].parameters()) / 1e6
    assert (
        4 * size < step_cost.peak_megabytes("plain", "Adam", lambda: mlp(512, 12), 1) < 4.5 * size
    )
