import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from mogd_envs import JOS1, FonsecaFleming, Quadratics

KINDS = pytest.mark.parametrize("kind", [Quadratics, JOS1, FonsecaFleming])


@KINDS
def test_the_constants_bound_the_curvature(kind):
    torch.manual_seed(0)
    problem = kind(dim=3, scales=[2, 5])
    points = [torch.full((3,), -(3**-0.5)).double(), *torch.randn(10, 3).double()]
    spectrum = torch.cat(
        [
            torch.linalg.eigvalsh(hessian(lambda x, j=j: problem.values(x)[j], x))
            for x in points
            for j in range(2)
        ]
    )
    assert spectrum.abs().max() == pytest.approx(problem.smoothness)
    assert spectrum.min().clamp(0) == pytest.approx(problem.strong_convexity)


@KINDS
def test_the_noise_has_the_stated_covariance(kind):
    problem, x = kind(dim=30, scales=[2, 5], noise=[1, 0.1]), torch.zeros(30).double()
    noise = torch.stack([jacobian(problem.losses, x) for _ in range(200)]) - jacobian(
        problem.values, x
    )
    torch.testing.assert_close(
        (noise @ noise.mT).mean(0), problem.noise_covariance, rtol=0.05, atol=1
    )
    assert problem.noise_bound == 120


def test_the_distance_of_quadratics_against_a_grid_of_weights():
    problem = Quadratics(2, 4, seed=3)
    shares = torch.linspace(0, 1, 5001).double()
    mixed = torch.stack([shares, 1 - shares], 1)[..., None, None] * problem.hessians
    pareto = torch.linalg.solve(mixed.sum(1), (mixed @ problem.centers[..., None]).sum(1))[..., 0]
    for x in (pareto[1234], torch.ones(4).double(), -3 * torch.ones(4).double()):
        assert problem.distance(x) == pytest.approx((pareto - x).norm(dim=1).min().item(), abs=1e-5)


def test_the_distance_to_a_diagonal():
    assert JOS1(2).distance(torch.tensor([0.0, 2])) == pytest.approx(2**0.5)
    assert JOS1(2).distance(torch.tensor([5.0, 6])) == pytest.approx(5)
    assert FonsecaFleming(4).distance(torch.ones(4)) == pytest.approx(1)
