"""The critic: one value for each objective."""

import math

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Learning
from mogd_rl._learn.balance import Balance
from mogd_rl._learn.rollout import Batch
from mogd_rl._learn.stepper import Stepper
from mogd_rl._policy.networks import Network
from mogd_rl._policy.policy import Policy


class Critic:
    """A network of ``n`` values, and its optimizer.

    Attributes:
        errors: Of the latest step, for each row and objective.
    """

    def __init__(self, policy: Policy, n: int, settings: Learning) -> None:
        self.settings = settings
        # A critic that starts out sensitive to many inputs adds noise to every advantage.
        gain = 1 / math.sqrt(policy.encoder.n_active) if settings.normalize_observations else 1.0
        shape = policy.encoder, settings.critic_hidden, n, settings.activation
        self.network = Network(*shape, n_shares=policy.n_shares, first_gain=gain).to(policy.device)
        self.stepper = Stepper([list(self.network.parameters())], settings)
        self.errors = torch.full((1, n), torch.nan)
        self.balance = None
        if n > 1 and not settings.normalize_advantages:  # standardised targets are on a par
            normalize = settings.normalize_rewards
            averaging = min(settings.averaging, 0.9) if normalize else 0.0
            self.balance = Balance(
                self.network.parameters(), n, normalize=normalize, averaging=averaging, guard=False
            )

    @torch.no_grad()
    def outputs(self, inputs: Tensor) -> np.ndarray:
        """One row for each input."""
        return self.network.traced(inputs)[0].cpu().numpy().astype(np.float64)

    def weigh(self, batch: Batch) -> None:
        """Find min-norm weights for the losses, if their units differ."""
        if self.balance:
            self.balance.measure((self.network(batch.inputs) - batch.targets).square().mean(0))

    def step(self, batch: Batch) -> None:
        """The semi-gradient step on half the squared errors: the targets are held fixed."""
        outputs, backward = self.network.traced(batch.inputs)
        self.errors = errors = outputs.sub_(batch.targets)
        weights = self.balance.coefficients.to(errors) if self.balance else 1 / errors.shape[1]
        backward(errors * (self.settings.share(len(errors)) * weights), self.stepper.gradients)
        self.stepper.step()
