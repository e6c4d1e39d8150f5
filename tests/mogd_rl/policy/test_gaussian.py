import math

import torch
from torch.testing import assert_close

from mogd_rl._policy.gaussian import gaussian_terms


def test_values_and_gradients_are_those_of_torchs_normal():
    torch.manual_seed(0)
    means, numbers = 2 * torch.randn(2, 7, 3, dtype=torch.float64)
    inputs = means.requires_grad_(), torch.randn(3, dtype=torch.float64, requires_grad=True)
    limits = torch.tensor([[-1, -1, -math.inf], [1, 0.5, math.inf]], dtype=torch.float64)
    density = torch.distributions.Normal(means, inputs[1].exp()).log_prob(numbers)
    distance = (means - limits[1]).relu() + (limits[0] - means).relu()
    plain = (density + 0.5 * math.log(2 * math.pi)).sum(1), distance.square().sum(1)
    fast, seeds = gaussian_terms(*inputs, numbers, limits), list(torch.randn(2, 7).double())
    assert_close(fast, plain)
    assert_close(*(torch.autograd.grad(terms, inputs, seeds) for terms in (fast, plain)))
