"""SAC's distribution over actions: a Gaussian of the state, squashed into the bounds."""

import math

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Networks
from mogd_rl._envs.actions import Decoder
from mogd_rl._envs.observations import Encoder
from mogd_rl._policy.actor import Actor, Sampler

GAUSSIAN_ENTROPY = math.log(2 * math.pi * math.e) / 2  # at a spread of 1
_WIDENING = -6.0, 1.0  # the range of the spread's logarithm, around that of the first


class SquashedActor(Actor):
    """The outputs are each number's mean, and then what is added to its ``log_std``.

    Attributes:
        bounded: The numbers that have both bounds, and so pass through a tanh.
    """

    bounded: Tensor
    outputs_per_number = 2

    def __init__(
        self, encoder: Encoder, decoder: Decoder, settings: Networks, n_shares: int
    ) -> None:
        super().__init__(encoder, decoder, settings, n_shares)
        self.network.output_gain = 1.0  # it takes a step for every few of the environment's
        self.log_std.requires_grad_(False)
        bounded = (decoder.limits == [[-1], [1]]).all(axis=0)
        self.register_buffer("bounded", torch.from_numpy(bounded), persistent=False)
        self.all_bounded = bool(bounded.all())

    def sampler(self, rng: np.random.Generator | None) -> Sampler:
        """From inputs to numbers: drawn with ``rng``, or the squashed means. There is no choice."""
        network, n = self.network.frozen(), self.n_numbers
        log_std, bounded = self.log_std.detach().cpu().numpy(), self.bounded.cpu().numpy()

        def sample(rows: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            outputs = network(rows)
            numbers = outputs[:, :n]
            if rng is not None:
                std = np.exp(log_std + outputs[:, n:].clip(*_WIDENING))
                numbers = numbers + std * rng.standard_normal(std.shape, dtype=np.float32)
            return np.where(bounded, np.tanh(numbers), numbers), np.empty((len(rows), 0), np.int64)

        return sample


class Draw:
    """Actions as a function of the actor's outputs and of standard normal noise.

    Attributes:
        numbers: The actions.
    """

    def __init__(self, actor: SquashedActor, outputs: Tensor, noise: Tensor) -> None:
        self.actor, (means, self.widening) = actor, outputs.tensor_split(2, dim=1)
        self.held = self.widening.clamp(*_WIDENING)
        self.log_std = self.held + actor.log_std
        self.offsets = self.log_std.exp() * noise
        self.raw = means + self.offsets
        self.numbers = self.squashed = self.raw.tanh()
        if not actor.all_bounded:
            self.numbers = self.squashed.where(actor.bounded, self.raw)
            self.squashed = self.squashed * actor.bounded

    def entropy(self) -> Tensor:
        """An estimate of its mean over the rows and the numbers."""
        size = self.raw.abs()
        log_slopes = 2 * (math.log(2) - size - torch.nn.functional.softplus(-2 * size))
        return self.log_std.addcmul(log_slopes, self.actor.bounded).mean() + GAUSSIAN_ENTROPY

    def gradient(self, at_numbers: Tensor, temperature: float) -> Tensor:
        """At the outputs, of a loss with this gradient, less each row's entropy so weighted.

        A spread beyond its range gets only the gradient that leads it back.
        """
        at_means = torch.ops.aten.tanh_backward.default(at_numbers, self.squashed)
        at_means.add_(self.squashed, alpha=2 * temperature)
        at_log_std = (at_means * self.offsets).sub_(temperature)
        at_log_std.masked_fill_((self.widening - self.held).mul_(at_log_std) < 0, 0)
        return torch.cat([at_means, at_log_std], dim=1)
