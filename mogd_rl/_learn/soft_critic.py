"""SAC's critic: each objective's value of an action in a state, and a slow copy for the targets."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mogd_rl._config.learning import Learning
from mogd_rl._learn.stepper import Stepper, flattened
from mogd_rl._policy.networks import Network
from mogd_rl._policy.policy import Policy

Slope = Callable[[Tensor], Tensor]  # from weights of the values to their sum's slope at the actions


class SoftCritic:
    """Call its methods under ``torch.no_grad``.

    It has a layer norm in place of the lower of two critics, whose pessimism kept the hopper from
    leaving its first safe gait. So its values can be too high where episodes end by a fall.

    Attributes:
        errors: Of the latest step, for each row and objective.
    """

    def __init__(self, policy: Policy, n: int, settings: Learning) -> None:
        self.settings, self.n_actions = settings, policy.actor.n_numbers
        shape = policy.encoder, settings.critic_hidden, n, settings.activation
        self.live, self.slow = (
            Network(*shape, n_shares=policy.n_shares, n_actions=self.n_actions, layer_norm=True)
            for _ in range(2)
        )
        self.network = nn.ModuleList([self.live, self.slow]).to(policy.device)
        self.stepper = Stepper([list(self.live.parameters())], settings)
        self._slow_values = flattened(list(self.slow.parameters())).copy_(self.stepper.values)
        self.errors = torch.full((1, n), torch.nan)

    def values(self, numbers: Tensor, inputs: Tensor) -> tuple[Tensor, Slope]:
        """Of these actions."""
        values, backward = self.live.traced(torch.cat([numbers, inputs], dim=1))
        first = self.live.layers[0][0][:, : self.n_actions]
        return values, lambda weights: backward(weights, None) @ first

    def later(self, numbers: Tensor, inputs: Tensor) -> Tensor:
        """The slow copy's values."""
        return self.slow.traced(torch.cat([numbers, inputs], dim=1))[0]

    def step(self, numbers: Tensor, inputs: Tensor, targets: Tensor) -> None:
        """Descend half the squared errors, and let the slow copy follow."""
        outputs, backward = self.live.traced(torch.cat([numbers, inputs], dim=1))
        self.errors = outputs.sub_(targets)
        share = self.settings.share(len(targets)) / targets.shape[1]
        backward(self.errors * share, self.stepper.gradients)
        self.stepper.step()
        self._slow_values.lerp_(self.stepper.values, self.settings.tau)
