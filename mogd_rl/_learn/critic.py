"""The critic's losses, and its step."""

from torch import Tensor

from mogd_rl._config.learning import Objectives, Update
from mogd_rl._learn.learner import Learner
from mogd_rl._learn.rollout import Batch
from mogd_rl._policy.networks import Network

_REFRESH = 16  # weights from a long average hardly move, so most steps can take one backward pass


class CriticLearner(Learner):
    """Fits one value for each objective."""

    def __init__(self, network: Network, n: int, aims: Objectives, update: Update) -> None:
        self.network, normalize = network, aims.normalize_rewards and n > 1
        super().__init__(
            network.parameters(),
            n,
            update,
            next(network.parameters()).device.type,
            normalize=normalize,
            averaging=min(aims.averaging, 0.9) if normalize else 0.0,
            guard=False,  # the targets move, so a rising loss means nothing
            refresh_every=_REFRESH if normalize and aims.averaging else 1,
        )

    def step(self, batch: Batch) -> Tensor:
        """The semi-gradient step: the targets are held fixed. Returns the losses."""
        losses = self.reduce(0.5 * (self.network(batch.inputs) - batch.targets).square())
        self.optimizer.zero_grad()
        self.optimizer.backward(losses)
        self.clip_and_step()
        return losses.detach()
