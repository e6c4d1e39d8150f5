"""SAC's critic: two networks with a value for each objective, and slow copies of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mogd_rl._config.learning import Learning
from mogd_rl._k import K
from mogd_rl._learn.stepper import Stepper
from mogd_rl._policy.networks import Network
from mogd_rl._policy.policy import Policy


class Twins:
    """The values of an action and a state. Call the methods under ``torch.no_grad``.

    Attributes:
        errors: Of the latest step, for each row and objective.
    """

    def __init__(self, policy: Policy, n: int, settings: Learning) -> None:
        self.settings, self.n_actions = settings, policy.actor.n_numbers
        shape = policy.encoder, settings.critic_hidden, n, settings.activation
        options: Any = {"n_shares": policy.n_shares, "n_actions": self.n_actions}
        networks = [Network(*shape, **options, layer_norm=True) for _ in range(4)]
        self.network = nn.ModuleList(networks).to(policy.device)
        self.live, self.slow = networks[:2], networks[2:]
        self.stepper, slow = (
            Stepper([[param for x in pair for param in x.parameters()]], settings)
            for pair in (self.live, self.slow)
        )
        self._slow_values = slow.values.copy_(self.stepper.values)
        self.errors = torch.full((1, n), torch.nan)

    def later(self, numbers: Tensor, inputs: Tensor, weights: Tensor) -> Tensor:
        """For each row, the values of the slow twin whose weighted sum is lower.

        The lower value of each objective apart would belong to no one twin, and would add up the
        pessimism of all.
        """
        rows = torch.cat([numbers, inputs], dim=1)
        one, other = (network.traced(rows)[0] for network in self.slow)
        higher = (torch.linalg.vecdot(one - other, weights) > 0)[:, None]
        p = K("pess", 1.0)
        return one.lerp_(other, higher * p + (1 - p) / 2)

    def step(self, rows: Tensor, targets: Tensor) -> None:
        """Descend half the squared errors, and let the slow twins follow."""
        share = self.settings.share(len(rows)) / targets.shape[1]
        for network in self.live:
            outputs, backward = network.traced(rows)
            self.errors = outputs.sub_(targets)
            backward(self.errors * share, self.stepper.gradients)
        self.stepper.step()
        self._slow_values.lerp_(self.stepper.values, self.settings.tau)

    def slopes(self, numbers: Tensor, inputs: Tensor, *weights: Tensor) -> list[Tensor]:
        """At the actions: the gradient of each weighted sum of the twins' mean values."""
        rows = torch.cat([numbers, inputs], dim=1)
        found = [torch.zeros_like(numbers) for _ in weights]
        for network in self.live:
            backward, first = network.traced(rows)[1], network.layers[0][0][:, : self.n_actions]
            for slope, grad in zip(found, weights, strict=True):
                slope.addmm_(backward(grad, None), first, alpha=0.5)
        return found

    def slope_of(self, inputs: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """`slopes` of one sum, as a function of the actions."""
        return lambda numbers: self.slopes(numbers, inputs, weights)[0]
