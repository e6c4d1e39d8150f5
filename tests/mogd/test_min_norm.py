import numpy as np
import pytest
import qpsolvers
import torch
from hypothesis import given
from hypothesis import strategies as st

from mogd import min_norm_weights
from tests.mogd.plain import plain_weights

solvers = pytest.mark.parametrize("solver", ["daqp", "osqp"])


@st.composite
def gradients(draw, most=40, decades=6):
    n, rng = draw(st.integers(2, most)), np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = rng.normal(size=(n, 3 * n)) + draw(st.floats(0, 2)) * rng.normal(size=3 * n)
    norms = 10.0 ** np.array(draw(st.lists(st.floats(-decades, decades), min_size=n, max_size=n)))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) * norms[:, None]


def assert_optimal(rows, weights, gap):
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    direction = weights @ rows
    rounding = 1e-14 * np.linalg.norm(rows, axis=1) * (weights @ np.linalg.norm(rows, axis=1))
    assert (rows @ direction >= (1 - gap) * (direction @ direction) - rounding).all()


@solvers
@given(rows=gradients())
def test_weights_are_optimal_and_raise_no_objective(solver, rows):
    weights = min_norm_weights(rows @ rows.T, solver=solver)
    assert_optimal(rows, weights, 1e-8)
    assert (rows @ (weights @ rows) > 0).all()


@solvers
@given(rows=gradients(), seed=st.integers(0, 1000))
def test_weights_follow_a_permutation(solver, rows, seed):
    order = np.random.default_rng(seed).permutation(len(rows))
    weights = min_norm_weights(rows @ rows.T, solver=solver)
    permuted = min_norm_weights(rows[order] @ rows[order].T, solver=solver)
    np.testing.assert_allclose(permuted, weights[order], atol=1e-7)


@given(rows=gradients(most=6, decades=1))
def test_weights_are_the_best_of_all_supports(rows):
    gramian = rows @ rows.T
    np.testing.assert_allclose(min_norm_weights(gramian), plain_weights(gramian), atol=1e-9)


def test_the_counterexample_to_the_clamped_closed_form():
    rows = np.array([[1.0, 0, 0], [-2, 3, 0], [3, -1, 1]])
    np.testing.assert_allclose(min_norm_weights(rows @ rows.T), [5 / 6, 1 / 6, 0], atol=1e-12)


@solvers
@pytest.mark.parametrize(
    "rows",
    [
        [[1, 0], [1, 0], [0, 1]],
        [[1, 2], [-1, -2], [3, 1]],
        [[1, 0], [1, 1e-9], [1, -1e-9]],
        [[1e-20, 0, 0], [1, 1, 0], [-1e20, 0, 1e20]],
        [[0, 0], [1, 1]],
        np.random.default_rng(0).normal(size=(30, 3)),
    ],
    ids=["duplicate", "opposite", "nearly parallel", "1e±20", "zero", "singular"],
)
def test_degenerate_gradients(solver, rows):
    rows = np.array(rows, dtype=float)
    assert_optimal(rows, min_norm_weights(rows @ rows.T, solver=solver), 1e-6)


@pytest.mark.parametrize("fault", ["raises", "wrong"])
def test_a_second_solver_stands_behind_a_faulty_one(monkeypatch, fault):
    solve = qpsolvers.solve_problem

    def faulty(problem, solver, **settings):
        if solver == "daqp" and fault == "raises":
            raise qpsolvers.ProblemError("singular")
        solution = solve(problem, solver, **settings)
        if solver == "daqp":
            solution.x = np.array([1.0, 0.0])
        return solution

    monkeypatch.setattr(qpsolvers, "solve_problem", faulty)
    np.testing.assert_allclose(min_norm_weights([[1.0, 0], [0, 4]]), [0.8, 0.2])


def test_solvers_that_all_fail_give_an_error_and_no_equal_weights(monkeypatch):
    monkeypatch.setattr(qpsolvers, "solve_problem", lambda: None)
    with pytest.raises(RuntimeError, match="upgrade qpsolvers"):
        min_norm_weights([[1.0, 0.0], [0.0, 4.0]])


def test_a_tensor_gives_a_tensor():
    weights = min_norm_weights(torch.tensor([[1.0, 0], [0, 4]], requires_grad=True))
    torch.testing.assert_close(weights, torch.tensor([0.8, 0.2]))


@pytest.mark.parametrize(
    ("gramian", "cause"),
    [
        (np.ones((2, 3)), "square"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 1], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "semi-definite"),
    ],
)
def test_what_is_no_gramian_is_refused(gramian, cause):
    with pytest.raises(ValueError, match=cause):
        min_norm_weights(gramian)
