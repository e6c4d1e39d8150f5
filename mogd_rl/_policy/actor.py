"""From a network's outputs to a distribution over actions."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from mogd_rl._config.learning import Networks
from mogd_rl._envs.actions import Decoder
from mogd_rl._envs.observations import Encoder
from mogd_rl._policy.networks import Network

Sampler = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_NEVER = -1e9  # the logit of an option that cannot be chosen
# An Adam step moves the outputs in proportion to the inputs' norm. A gain on the outputs lets few
# inputs learn as fast as many. Logits have farther to go than means.
_REACH_OF_MEANS, _REACH_OF_LOGITS = 3.0, 16.0


class Actor(nn.Module):
    """A diagonal Gaussian over the action's numbers, and a categorical for each of its choices."""

    limits: Tensor
    columns: Tensor
    padding: Tensor
    places: Tensor
    outputs_per_number = 1

    def __init__(
        self, encoder: Encoder, decoder: Decoder, settings: Networks, n_shares: int
    ) -> None:
        super().__init__()
        self.n_numbers, self.sizes = decoder.limits.shape[1], decoder.choices
        n_outputs, sizes = self.n_numbers + sum(self.sizes), torch.tensor(self.sizes).long()
        reach = (_REACH_OF_MEANS if self.n_numbers else _REACH_OF_LOGITS) / encoder.n_active**0.5
        gain = max(reach, 1.0) if settings.normalize_observations else 1.0
        self.network = Network(
            encoder,
            settings.actor_hidden,
            n_outputs + (self.outputs_per_number - 1) * self.n_numbers,
            settings.activation,
            n_shares=n_shares,
            output_gain=gain,
        )
        self.log_std = nn.Parameter(torch.full((self.n_numbers,), math.log(settings.init_std)))
        options = torch.arange(max(self.sizes, default=0))
        starts, real = self.n_numbers + sizes.cumsum(0) - sizes, options < sizes[:, None]
        columns = (starts[:, None] + options).clamp(max=n_outputs - 1)  # (choices, most options)
        self.register_buffer("columns", columns, persistent=False)
        self.register_buffer("padding", _NEVER * ~real, persistent=False)
        self.register_buffer("places", real.flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer("limits", torch.tensor(decoder.limits).float(), persistent=False)

    def sampler(self, rng: np.random.Generator | None) -> Sampler:
        """From inputs and masks to numbers and choices: drawn with ``rng``, or the most likely."""
        network, std = self.network.frozen(), self.log_std.detach().exp().cpu().numpy()
        columns, padding = self.columns.cpu().numpy(), self.padding.cpu().numpy()
        generator = None  # torch draws normals twice as fast as NumPy
        if len(std) and rng is not None:
            generator = torch.Generator().manual_seed(int(rng.integers(2**63)))

        def sample(rows: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            outputs = network(rows)
            numbers, choices = outputs[:, : len(std)], np.empty((len(rows), 0), dtype=np.int64)
            if generator is not None:
                draws = torch.empty_like(torch.from_numpy(numbers)).normal_(generator=generator)
                numbers = numbers + std * draws.numpy()
            if len(columns):
                if masks.shape[1]:
                    outputs[:, len(std) :][~masks] = _NEVER
                logits = outputs[:, columns] + padding
                noise = 0 if rng is None else rng.gumbel(size=logits.shape)
                choices = (logits + noise).argmax(axis=2)
            return numbers, choices

        return sample


class Likelihood:
    """How likely some actions are under the actor's outputs, with the gradients in closed form.

    Attributes:
        log_probs: For each row, up to a constant.
    """

    def __init__(
        self, actor: Actor, outputs: Tensor, numbers: Tensor, choices: Tensor, masks: Tensor
    ) -> None:
        self.actor, n = actor, actor.n_numbers
        self.one_choice = not n and len(actor.sizes) == 1
        parts = []
        if n:
            self.means = outputs[:, :n] if actor.sizes else outputs
            errors = numbers - self.means
            self.scores = errors * actor.log_std.mul(-2).exp_()
            self.squares = errors.mul_(self.scores)  # in standard deviations
            parts.append(self.squares.sum(1).mul_(-0.5).sub_(actor.log_std.sum()))
        if actor.sizes:
            if masks.shape[1]:
                outputs = outputs.masked_fill(nn.functional.pad(~masks, (n, 0)), _NEVER)
            one = self.one_choice
            logits = outputs[:, None] if one else outputs[:, actor.columns] + actor.padding
            self.logs, self.choices = logits.log_softmax(2), choices[..., None]
            parts.append(self.logs.gather(2, self.choices).sum((1, 2)))
        self.log_probs = parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def entropy_share(self) -> float:
        """The choices' entropy, over that of even odds for the options that were allowed."""
        most = float((self.logs > _NEVER / 2).sum(2).clamp(min=1).log().sum())
        return -float((self.logs.exp() * self.logs).sum()) / most if most else 1.0

    def gradients(
        self, factors: Tensor, entropy: float = 0.0, overshoot: float = 0.0
    ) -> tuple[Tensor, Tensor | None]:
        """At the outputs, and at ``log_std`` if it has entries, of a sum over the rows.

        A row adds its factor times its log-probability, ``entropy`` times the entropy of its
        choices, and ``overshoot`` times the squared distance of its means from their limits.
        """
        actor, parts, at_log_std = self.actor, [], None
        if actor.n_numbers:
            parts.append(self.scores * factors[:, None])
            if overshoot:
                excess = self.means - self.means.clamp(*actor.limits)
                parts[0].add_(excess, alpha=2 * overshoot)
            at_log_std = (factors @ self.squares).sub_(factors.sum())
        if actor.sizes:
            probs, factors = self.logs.exp(), factors[:, None, None]
            slopes = factors
            if entropy:
                centred = self.logs - (probs * self.logs).sum(2, keepdim=True)
                slopes = factors.add(centred, alpha=entropy)
            at_logits = probs.mul_(slopes).neg_()
            at_logits.scatter_add_(2, self.choices, factors.expand_as(self.choices))
            at_logits = at_logits.flatten(1)
            parts.append(at_logits if self.one_choice else at_logits[:, actor.places])
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1), at_log_std
