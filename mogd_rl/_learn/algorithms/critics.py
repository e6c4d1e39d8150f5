"""The critics. Each is one network with an output for each reward."""

import math
from copy import deepcopy
from functools import reduce

import torch
from torch import Tensor, nn

from mogd_rl._config.learning import Learning
from mogd_rl._learn.algorithms.optimizer import FlatOptimizer, flatten_parameters
from mogd_rl._learn.scalarizers.loss_weights import LossWeights, min_norm_weighting
from mogd_rl._policy.manual_backward import MLPPass
from mogd_rl._policy.networks import Network
from mogd_rl._policy.policy import Policy

_MAX_AVERAGING = 0.9  # of the critic's gradients, which are far less noisy than the actor's
# A critic that starts out sensitive to its inputs gives the actor a noisy gradient for a long time.
# A layer norm would undo this factor.
_Q_FIRST_GAIN = 0.2


class Critic:
    """One or more networks that learn the same targets by regression, and their optimizer.

    Attributes:
        members: Those networks.
        network: The first of them.
        networks: All that a checkpoint holds of it.
        loss_weights: Min-norm weights for the rewards' losses. Without them, all weigh the same.
    """

    loss_weights: LossWeights | None = None

    def __init__(self, members: list[Network], settings: Learning) -> None:
        self.members = members
        self.network = members[0]
        self.networks: nn.Module = self.network
        self.optimizer = FlatOptimizer([nn.ModuleList(members).parameters()], settings)
        self._settings = settings
        self._errors = torch.full((1, 1), torch.nan)

    def loss(self, errors: Tensor) -> Tensor:
        """Return half the squared errors, which have shape (rows, rewards), as one number.

        MLPs use its gradient by hand, below. After an edit, set ``manual_backward`` to False.
        """
        return (errors.square() / 2 * self._error_weights(errors)).sum()

    def step(self, inputs: Tensor, targets: Tensor, manual_backward: bool) -> None:
        """Take a step on `loss`. The targets are held fixed, so it is a semi-gradient step."""
        if manual_backward:
            errors = [self._manual_backward(member, inputs, targets) for member in self.members]
        else:
            errors = [member(inputs) - targets for member in self.members]
            self.optimizer.backward(torch.stack([self.loss(x) for x in errors]).sum())
        self.optimizer.step()
        self._errors = errors[0]

    @torch.no_grad()
    def _manual_backward(self, network: Network, inputs: Tensor, targets: Tensor) -> Tensor:
        """Set one network's gradients of `loss`, and return its errors."""
        forward = MLPPass(network, inputs)
        errors = forward.outputs.sub_(targets)
        forward.backward(errors * self._error_weights(errors), self.optimizer.gradients)
        return errors

    def _error_weights(self, errors: Tensor) -> Tensor | float:
        n_rows, n_rewards = errors.shape
        weights = self.loss_weights.weights.to(errors) if self.loss_weights else 1 / n_rewards
        return self._settings.row_weight(n_rows) * weights

    def latest_loss(self) -> float:
        """Return half the mean squared error of the latest step."""
        return float(self._errors.detach().square().mean() / 2)


class ValueCritic(Critic):
    """The state values ``V_j(s)`` of A2C and PPO."""

    def __init__(self, policy: Policy, n_values: int, settings: Learning) -> None:
        # A critic that starts out sensitive to many inputs adds noise to every advantage.
        gain = 1 / math.sqrt(policy.encoder.n_active) if settings.normalize_observations else 1.0
        network = Network(
            policy.encoder,
            settings.critic_hidden,
            n_values,
            settings.activation,
            features=settings.features,
            context_size=policy.context_size,
            first_gain=gain,
        )
        super().__init__([network.to(policy.device)], settings)
        if n_values > 1 and not settings.normalize_advantages:  # standardised targets are on a par
            normalize = settings.normalize_rewards
            self.loss_weights = LossWeights(
                network.parameters(),
                min_norm_weighting(n_values, normalize=normalize),
                averaging=min(settings.averaging, _MAX_AVERAGING) if normalize else 0.0,
            )

    def update_loss_weights(self, inputs: Tensor, targets: Tensor) -> None:
        """Find min-norm weights for the rewards' losses, if those have units."""
        if self.loss_weights:
            self.loss_weights.update((self.network(inputs) - targets).square().mean(0))


class QCritic(Critic):
    """The action values ``Q_j(s, a)`` of SAC, and target networks that follow them slowly.

    Each value is the lowest of ``n_critics`` estimates. That is clipped double-Q learning (Fujimoto
    et al., 2018), which keeps the actor from exploiting one network's errors.
    """

    def __init__(self, policy: Policy, n_values: int, settings: Learning) -> None:
        members = [
            Network(
                policy.encoder,
                settings.critic_hidden,
                n_values,
                settings.activation,
                features=settings.features,
                context_size=policy.context_size,
                action_size=policy.actor.n_continuous,
                layer_norm=settings.critic_layer_norm,
                first_gain=1.0 if settings.critic_layer_norm else _Q_FIRST_GAIN,
            ).to(policy.device)
            for _ in range(settings.n_critics)
        ]
        self.target_members = deepcopy(members)
        self._target_buffer = flatten_parameters(nn.ModuleList(self.target_members).parameters())
        super().__init__(members, settings)
        self.networks = nn.ModuleList(members + self.target_members)

    def values(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return ``Q(s, a)``, of shape (rows, rewards)."""
        rows = self.join(inputs, actions)
        return lowest([member(rows) for member in self.members])

    def target_values(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """Return the target networks' ``Q(s, a)``."""
        rows = self.join(inputs, actions)
        return lowest([member(rows) for member in self.target_members])

    def update_target(self) -> None:
        """Move the target networks toward the critic (Polyak averaging)."""
        self._target_buffer.lerp_(self.optimizer.buffer, self._settings.tau)

    @staticmethod
    def join(inputs: Tensor, actions: Tensor) -> Tensor:
        """Return the rows that the networks take."""
        return torch.cat([actions, inputs], dim=1)


def lowest(estimates: list[Tensor]) -> Tensor:
    """Return the lowest of several estimates, for each row and reward."""
    return reduce(torch.minimum, estimates)
