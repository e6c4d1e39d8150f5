"""The gradients that are written by hand, against autograd."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.distributions import Categorical, Normal, TanhTransform
from torch.testing import assert_close

from mogd_rl._config.learning import Networks
from mogd_rl._envs.interface import Interface
from mogd_rl._envs.spaces import describe
from mogd_rl._policy.actor import Likelihood
from mogd_rl._policy.networks import Network
from mogd_rl._policy.policy import Policy
from mogd_rl._policy.squashed import Draw

ROW, PICTURE = spaces.Box(-1, 1, (3,)), spaces.Box(0, 255, (16, 16, 1), np.uint8)
NUMBERS = spaces.Box(np.float32([-2, 0]), np.float32([2, np.inf]))


def actor(observations=ROW, actions=NUMBERS, squashed=False, **settings):
    torch.manual_seed(0)
    interface = Interface(
        describe(observations, "observation"), describe(actions, "action"), [*"abc"]
    )
    made = Policy(
        interface, Networks(actor_hidden=(5, 4), **settings), 0, "cpu", squashed=squashed
    ).actor
    for param in made.parameters():
        param.data += 0.2 * torch.randn_like(param)
    return made


@pytest.mark.parametrize("conditioned", [False, True])
@pytest.mark.parametrize(
    ("observations", "activation"),
    [(ROW, "tanh"), (ROW, "relu"), (spaces.Tuple([ROW, PICTURE]), "tanh")],
)
def test_a_network_is_one_function_in_its_three_forms(observations, activation, conditioned):
    network = actor(observations, activation=activation, conditioned=conditioned).network
    rows, seeds = torch.rand(6, network.width + network.n_shares), torch.randn(6, 2)
    params, expected = list(network.parameters()), network(rows)
    found = {param: torch.full_like(param, math.nan) for param in params}
    with torch.no_grad():
        outputs, backward = network.traced(rows)
        backward(seeds, found)
    close = {"atol": 1e-4, "rtol": 1e-4}
    assert_close(outputs, expected, **close)
    assert_close(torch.from_numpy(network.frozen()(rows.numpy())), expected, **close)
    assert_close(list(found.values()), list(torch.autograd.grad(expected, params, seeds)), **close)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "actions",
    [NUMBERS, spaces.Discrete(3), spaces.Tuple([NUMBERS, spaces.MultiDiscrete([2, 4, 3])])],
)
def test_the_likelihood_is_that_of_torchs_distributions(actions, masked):
    made = actor(actions=actions)
    n, sizes = made.n_numbers, made.sizes
    outputs = (2 * torch.randn(7, n + sum(sizes))).requires_grad_()
    numbers, factors = torch.randn(7, n), torch.randn(7)
    allowed = (torch.rand(7, sum(sizes)) < 0.6) | (not masked)
    choices = torch.randint(2, (7, len(sizes)))

    means, (low, high) = outputs[:, :n], made.limits
    log_probs = (
        Normal(means, made.log_std.exp()).log_prob(numbers) + math.log(2 * math.pi) / 2
    ).sum(1)
    extras = 0.7 * ((means - high).relu() + (low - means).relu()).square().sum()
    parts = (x.split(sizes or 1, 1) for x in (outputs[:, n:], allowed))
    for logits, mask, choice in zip(*parts, choices.T, strict=True) if sizes else ():
        mask[range(7), choice] = True
        odds = Categorical(logits=logits.masked_fill(~mask, -math.inf))
        log_probs, extras = log_probs + odds.log_prob(choice), extras + 0.3 * odds.entropy().sum()
    expected = torch.autograd.grad(factors @ log_probs + extras, [outputs, made.log_std])

    with torch.no_grad():
        fast = Likelihood(made, outputs, numbers, choices, allowed if masked else allowed[:, :0])
        at_outputs, at_log_std = fast.gradients(factors, entropy=0.3, overshoot=0.7)
    assert_close(fast.log_probs, log_probs)
    assert_close(at_outputs, expected[0])
    assert_close(at_log_std if n else torch.empty(0), expected[1])


@pytest.mark.parametrize("n_shares", [0, 3])
@pytest.mark.parametrize("observations", [ROW, spaces.Tuple([ROW, PICTURE])])
def test_a_critic_of_actions_has_autograds_slopes_and_gradients(observations, n_shares):
    torch.manual_seed(0)
    encoder = Interface(
        describe(observations, "observation"), describe(ROW, "action"), []
    ).encoder()
    network = Network(encoder, (7, 5), 2, "relu", n_shares=n_shares, n_actions=3, layer_norm=True)
    for param in (params := list(network.parameters())):
        param.data += 0.2 * torch.randn_like(param)
    rows, seeds = torch.rand(6, network.width + n_shares, requires_grad=True), torch.randn(6, 2)
    at_rows, *expected = torch.autograd.grad(network(rows), [rows, *params], seeds)
    found = {param: torch.full_like(param, math.nan) for param in params}
    with torch.no_grad():
        backward = network.traced(rows.detach())[1]
        slopes = [
            backward(seeds, into) @ network.layers[0][0][:, :3] for into in (None, None, found)
        ]
    assert_close(slopes, [at_rows[:, :3]] * 3, atol=1e-4, rtol=1e-4)
    assert_close(list(found.values()), expected, atol=1e-4, rtol=1e-4)


def test_a_squashed_draw_has_the_entropy_and_gradient_of_torchs_distributions():
    """The first number has both bounds, and the second has one."""
    made = actor(squashed=True)
    outputs, noise = (torch.rand(2000, 4) * 1.8 - 0.9).requires_grad_(), torch.randn(2000, 2)
    normal = Normal(outputs[:, :2], (made.log_std + outputs[:, 2:]).exp())
    raw, slopes = normal.loc + normal.scale * noise, torch.randn(2000, 2)
    numbers = torch.stack([raw[:, 0].tanh(), raw[:, 1]], dim=1)
    stretch = TanhTransform().log_abs_det_jacobian(raw[:, 0], numbers[:, 0])
    entropy = normal.entropy().sum() + stretch.sum()
    (expected,) = torch.autograd.grad((slopes * numbers).sum() - 0.3 * entropy, outputs)
    with torch.no_grad():
        draw = Draw(made, outputs, noise)
        assert_close(draw.numbers, numbers)
        assert_close(draw.entropy(), entropy / 4000)
        assert_close(draw.gradient(slopes, 0.3), expected)
