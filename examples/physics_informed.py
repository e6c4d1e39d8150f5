"""A physics-informed net for Poisson's equation, trained on a plain sum and with mogd.

The equation's residual has gradients far larger than the boundary's, so a sum neglects the
boundary. Run: python examples/physics_informed.py
"""

import argparse
from math import pi

import torch
from torch import Tensor, nn

from mogd import MinNormOptimizer


def solution(points: Tensor) -> Tensor:
    """Solves ``laplace(u) = -8 pi^2 solution`` on [-1, 1]^2, and is zero on the edge."""
    return (2 * pi * points).sin().prod(1, keepdim=True)


def losses(net: nn.Module) -> dict[str, Tensor]:
    """The mean squared residuals at new random points."""
    inside = torch.empty(128, 2).uniform_(-1, 1).requires_grad_()
    (slope,) = torch.autograd.grad(net(inside).sum(), inside, create_graph=True)
    laplacian = sum(
        torch.autograd.grad(slope[:, i].sum(), inside, create_graph=True)[0][:, [i]] for i in (0, 1)
    )
    edge = torch.empty(64, 2).uniform_(-1, 1)
    edge /= edge.abs().amax(1, keepdim=True)
    return {
        "equation": (laplacian + 8 * pi**2 * solution(inside.detach())).square().mean(),
        "boundary": net(edge).square().mean(),
    }


def train(use_mogd: bool, steps: int) -> float:
    """The relative error of the trained net."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 1))
    opt = torch.optim.Adam(net.parameters(), lr=1e-2)
    if use_mogd:
        opt = MinNormOptimizer(opt, n_objectives=2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        both = losses(net)
        loss = opt.combine(both) if use_mogd else sum(both.values())
        loss.backward()
        opt.step()
        schedule.step()
    test = torch.empty(5000, 2).uniform_(-1, 1)
    return ((net(test) - solution(test)).norm() / solution(test).norm()).item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    steps = parser.parse_args().steps
    print(f"plain sum: relative error {train(False, steps):.4f}")
    print(f"mogd:      relative error {train(True, steps):.4f}")
