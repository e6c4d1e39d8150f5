"""``tune``: a known best weight, the baseline, failures, seeds, and a shared study."""

import gc
import math
import subprocess
import sys
import weakref
from pathlib import Path

import optuna
import pytest
import torch

import mogd
from tests.mogd.plain import combined_step

ROOT = Path(__file__).parents[2]


def fit(trial, **options):
    """Return the optimizer. The balanced weights are 1 for "a", 0.1 for "b" and 100 for "c"."""
    x = torch.ones(3, requires_grad=True)
    opt = trial.optimizer([x], lr=0.0, **options)
    for _ in range(4):
        combined_step(opt, {"a": x.sum(), "b": 10 * (x[0] + x[1] - x[2]), "c": x @ SIGNS / 100})
    return opt


SIGNS = torch.tensor([1.0, -1.0, 1.0])


def distance(weights, b=1.6, c=25):
    return math.log(weights["b"] / b) ** 2 + math.log(weights["c"] / c) ** 2


def train(trial):
    return distance(fit(trial, shares={}).loss_weights)


def scores_of(found):
    return [trial.value for trial in found.study.trials]


def test_the_search_goes_from_the_first_runs_weights_to_the_best_ones(capsys):
    found = mogd.tune(train, n_runs=12)
    assert found.loss_weights == pytest.approx({"a": 1, "b": 1.6, "c": 25}, rel=1e-4)
    assert scores_of(found)[0] == pytest.approx(distance({"b": 0.1, "c": 100}), rel=1e-4)
    assert found.best_score == found.study.best_value == min(scores_of(found))
    assert found.study.best_params["loss_weight/b"] == found.loss_weights["b"]
    assert len({tuple(trial.params.values()) for trial in found.study.trials}) == 12
    assert len(capsys.readouterr().out.splitlines()) == 12
    pasted = eval(f"dict({found.summary().splitlines()[-1]})")
    assert pasted["loss_weights"] == pytest.approx(found.loss_weights, rel=1e-3)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_summary_says_if_the_last_run_was_the_best(sign):
    def by_position(trial):
        fit(trial, shares={})
        return sign * trial.number

    assert ("a larger n_runs" in mogd.tune(by_position, 3).summary()) == (sign < 0)


def test_a_later_run_is_exactly_the_sum_and_calls_no_goal():
    calls = []

    def train(trial):
        x = torch.tensor([1.0, 2.0], requires_grad=True)
        opt = trial.optimizer([x], goal=lambda: calls.append(trial.number) or x.sum())
        combined_step(opt, {"a": x.square().sum(), "b": x[0]})
        if trial.number:
            assert x.grad.tolist() == pytest.approx([2 + trial.loss_weights["b"], 4])
        return trial.number

    found = mogd.tune(train, 3, baseline={"b": 7})
    assert calls == [0]
    assert scores_of(found) == [0, 1, 2]
    assert "The goal's own run was the best" in found.summary()


@pytest.mark.parametrize("maximize", [False, True])
def test_a_baseline_is_the_second_run_and_is_never_lost_to(maximize):
    sign = -1 if maximize else 1
    baseline = {"b": 1.5, "c": 30}
    found = mogd.tune(lambda trial: sign * train(trial), maximize=maximize, baseline=baseline)
    assert scores_of(found)[1] == found.best_score == pytest.approx(sign * distance(baseline))
    assert found.loss_weights == {"a": 1} | baseline
    assert "No run beat the baseline" in found.summary()
    assert "spread is unknown" in found.summary()


@pytest.mark.parametrize(("noise", "verdict"), [(100, "a tie"), (0.01, "more than the spread")])
def test_each_setting_has_every_seed_and_a_small_difference_is_a_tie(noise, verdict):
    seen = []

    def noisy(trial):
        seen.append((trial.number, trial.seed))
        return train(trial) + noise * trial.seed

    found = mogd.tune(noisy, 3, baseline={"b": 1e-3}, seeds=[3, 5])
    assert seen == [(number, seed) for number in range(3) for seed in (3, 5)]
    assert scores_of(found)[1] == pytest.approx(distance({"b": 1e-3, "c": 1}) + 4 * noise)
    assert verdict in found.summary()


def test_a_parameter_of_the_users_is_searched_beside_the_weights():
    rates = []

    def with_rate(trial):
        rates.append(trial.suggest_float("lr", 1e-4, 1, log=True))
        return train(trial) / 1e6 + rates[-1]

    found = mogd.tune(with_rate, 5, seeds=2)
    assert rates[::2] == rates[1::2]
    assert len(set(rates)) == 5
    assert found.best_params == {"lr": min(rates)}


def test_a_constraint_holds_in_every_run_and_is_not_searched():
    def limited(trial):
        opt = fit(trial, limits={"c": 0})
        assert "slack/c" in opt.diagnostics()
        return trial.number

    assert list(mogd.tune(limited, 3, maximize=True).loss_weights) == ["a", "b"]


def test_the_search_goes_on_after_a_baseline_without_auxiliary_losses_has_won():
    def train(trial):
        return sum(fit(trial).loss_weights.values())

    found = mogd.tune(train, 4, baseline={"b": 0, "c": 0})
    assert found.loss_weights == {"a": 1, "b": 0, "c": 0}
    assert len(set(scores_of(found))) == 4


def test_a_named_main_loss_and_a_warm_up_loss_keep_their_places():
    tried = []

    def train(trial):
        x = torch.ones(2, requires_grad=True)
        opt = trial.optimizer([x], lr=0.0, goal="main")
        for step in range(12):
            combined_step(opt, ({"warm-up": x[0]} if step < 3 else {}) | {"main": x.sum()})
        tried.append(trial.loss_weights)
        return -trial.number

    mogd.tune(train, 3)
    assert tried[2]["main"] == tried[1]["main"]
    assert tried[2]["warm-up"] == 4 * tried[1]["warm-up"] > 0


def out_of_memory():
    raise torch.OutOfMemoryError("no room\x1b[2J")


@pytest.mark.parametrize("failure", [out_of_memory, lambda: math.nan])
def test_a_run_that_fails_is_recorded_unless_it_is_the_first(failure):
    def failing_at(number):
        return lambda trial: train(trial) + (failure() if trial.number == number else 0)

    found = mogd.tune(failing_at(1), 3)
    assert [score is None for score in scores_of(found)] == [False, True, False]
    assert "failed" in found.summary()
    assert "\x1b" not in found.summary()
    with pytest.raises((torch.OutOfMemoryError, ValueError), match=r"no room|returned nan"):
        mogd.tune(failing_at(0), 3)


@pytest.mark.parametrize(
    ("wrong", "options", "message"),
    [
        (lambda trial: 1.0, {}, "never called trial.optimizer"),
        (
            lambda trial: trial.optimizer([SIGNS.clone().requires_grad_()]) and 1,
            {},
            "never stepped",
        ),
        (lambda trial: fit(trial) and None, {}, "returned NoneType"),
        (lambda trial: fit(trial).weights, {}, "returned Tensor"),
        (train, {"baseline": {"entropy": 1}}, r"baseline names \['entropy'\]"),
        (train, {"baseline": {"b": -1}}, "not negative"),
        (train, {"baseline": {"b": 1}, "n_runs": 1}, "at least 2"),
        (train, {"seeds": 0}, "seeds=0"),
        (train, {"storage": "search.db"}, "sqlite:///search.db"),
    ],
)
def test_a_mistake_is_named_within_one_run(wrong, options, message):
    runs = []
    with pytest.raises((TypeError, ValueError), match=message):
        mogd.tune(lambda trial: runs.append(trial.number) or wrong(trial), **options)
    assert len(runs) <= 1


def test_a_misspelt_baseline_stops_the_first_step():
    def train(trial):
        x = torch.ones(2, requires_grad=True)
        combined_step(trial.optimizer([x]), {"labels": x.sum(), "teacher": x[0]})
        pytest.fail("the run went on")

    with pytest.raises(ValueError, match="techer"):
        mogd.tune(train, baseline={"techer": 2})


def test_a_missing_optuna_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ImportError, match="pip install optuna"):
        mogd.tune(train)


def test_ctrl_c_keeps_the_finished_runs():
    def interrupted(trial):
        if trial.number == 2:
            raise KeyboardInterrupt
        return train(trial)

    with pytest.warns(UserWarning, match="interrupted"):
        found = mogd.tune(interrupted, 5)
    assert found.best_score == min(scores_of(mogd.tune(train, 2)))


def test_no_run_outlives_its_trial():
    alive = []

    def cyclic(trial):
        assert not any(ref() for ref in alive)
        opt = fit(trial)
        opt.itself = opt
        alive.append(weakref.ref(opt))
        return 1 / (trial.number - 1)  # the second run raises

    gc.disable()
    try:
        assert scores_of(mogd.tune(cyclic, 4)) == [-1, None, 1, 0.5]
    finally:
        gc.enable()


WORKER = """
import os, signal, sys, time
from pathlib import Path
import mogd
from tests.mogd.test_tune import train

folder, role = Path(sys.argv[1]), sys.argv[2]

def logged(trial):
    if role == "killed" and (trial.number, trial.seed) == (2, 1):
        os.kill(os.getpid(), signal.SIGKILL)
    (folder / f"{role} {trial.number} {trial.seed}.run").touch()
    deadline = time.time() + 120
    while role != "killed" and len(list(folder.glob("*.run"))) < 2 and time.time() < deadline:
        time.sleep(0.05)  # the first run waits for the other process to start one
    return train(trial)

options = {"baseline": {"b": 1}, "seeds": 2, "storage": f"sqlite:///{folder}/search.db"}
print(mogd.tune(logged, 5, verbose=False, **options).best_score)
"""


def worker(folder, role):
    command = [sys.executable, "-c", WORKER, str(folder), role]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_a_killed_search_goes_on_without_repeating_a_finished_run(tmp_path):
    with worker(tmp_path, "killed") as process:
        assert process.wait() == -9
    runs = []

    def counted(trial):
        runs.append(trial.seed)
        return train(trial)

    options = {"baseline": {"b": 1}, "seeds": 2}
    storage = f"sqlite:///{tmp_path}/search.db"
    found = mogd.tune(counted, 5, storage=storage, **options)
    assert runs == [1, 0, 1, 0, 1]
    assert found.summary() == mogd.tune(train, 5, **options).summary()
    with pytest.raises(ValueError, match=r"begun with seeds=\[0, 1\]"):
        mogd.tune(train, 5, storage=storage, baseline={"b": 1})


def test_two_processes_share_one_study(tmp_path):
    with worker(tmp_path, "first") as first, worker(tmp_path, "second") as second:
        best_scores = [float(process.communicate()[0]) for process in (first, second)]
    runs = [path.stem.split() for path in tmp_path.glob("*.run")]
    assert {role for role, _, _ in runs} == {"first", "second"}
    assert len({(number, seed) for _, number, seed in runs}) == len(runs) == 10
    study = optuna.load_study(study_name="mogd", storage=f"sqlite:///{tmp_path}/search.db")
    complete = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
    assert len({tuple(trial.params.values()) for trial in complete}) == 5
    assert best_scores == [study.best_value] * 2


def test_a_weight_that_rose_late_is_named_and_the_search_starts_from_its_whole_run():
    history = []
    summaries = []

    def train(trial):
        x = torch.zeros(2, requires_grad=True)

        def goal():
            return (x + (1 if len(history) < 40 else -1)).square().sum()

        opt = trial.optimizer([x], lr=0.05, goal=goal)
        for _ in range(200):
            combined_step(opt, {"a": (x + 1).square().sum(), "b": (x - 1).square().sum()})
            weights = opt._run.latest[1].loss_weights
            history.append(math.log(weights[1] / weights[0]))
        summaries.append(opt.summary())
        return 0

    found = mogd.tune(train, 1)
    assert math.log(found.loss_weights["b"]) == pytest.approx(sum(history) / 200, abs=0.2)
    assert "had far lower weights: b." in summaries[0]
