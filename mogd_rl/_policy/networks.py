"""The actor and the critic."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mogd_rl._config.learning import Networks
from mogd_rl._envs.actions import Decoder
from mogd_rl._envs.observations import Encoder
from mogd_rl._policy.gaussian import gaussian_terms

_SMALL = 100_000  # parameters up to which NumPy evaluates a few rows faster than torch
_NEVER = -1e9  # the logit of an option that is masked, or that only pads a shorter choice
Sampler = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_ACTIVATIONS: dict[str, Any] = {
    "tanh": (nn.Tanh, np.tanh),
    "relu": (nn.ReLU, partial(np.maximum, 0)),
}


class Network(nn.Module):
    """An MLP over the encoded observation, behind a small CNN for each image in it."""

    def __init__(
        self,
        encoder: Encoder,
        hidden: Sequence[int],
        n_outputs: int,
        activation: str,
        *,
        first_gain: float = 1.0,
        output_gain: float = 1.0,
    ) -> None:
        super().__init__()
        self.output_gain = output_gain
        self.images = encoder.images
        self.splits = [encoder.n_flat, *(math.prod(shape) for shape in self.images)]
        self.cnns = nn.ModuleList(_cnn(shape) for shape in self.images)
        pairs = zip(self.cnns, self.images, strict=True)
        width = encoder.n_flat + sum(cnn(torch.zeros(1, *shape)).shape[1] for cnn, shape in pairs)
        module, self._activate = _ACTIVATIONS[activation]
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise([width, *hidden]):
            gain = 2**0.5 * (1.0 if layers else first_gain)
            layers += [_started(nn.Linear(n_in, n_out), gain), module()]
        # With a small last layer the first policy is the middle of the action space.
        last = _started(nn.Linear([width, *hidden][-1], n_outputs), 0.01)
        self.mlp = nn.Sequential(*layers, last)
        self._size = sum(param.numel() for param in self.parameters())

    def forward(self, rows: Tensor) -> Tensor:
        """(batch, encoder.width) to (batch, n_outputs)."""
        if self.images:
            flat, *pixels = rows.split(self.splits, dim=1)
            parts = zip(self.cnns, pixels, self.images, strict=True)
            rows = torch.cat([flat, *(cnn(x.view(-1, *shape)) for cnn, x, shape in parts)], dim=1)
        return self.mlp(rows) if self.output_gain == 1 else self.output_gain * self.mlp(rows)

    def frozen(self) -> Callable[[np.ndarray], np.ndarray]:
        """The same function on arrays, good until the next update.

        On the few rows of one environment step, torch's overhead would exceed the arithmetic.
        """
        device = next(self.parameters()).device
        if self.images or device.type != "cpu" or self._size > _SMALL:
            return torch.no_grad()(
                lambda rows: self(torch.from_numpy(rows).to(device)).cpu().numpy()
            )
        *hidden, last = [
            (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy())
            for layer in self.mlp
            if isinstance(layer, nn.Linear)
        ]
        last = self.output_gain * last[0], self.output_gain * last[1]

        def forward(rows: np.ndarray) -> np.ndarray:
            for weight, bias in hidden:
                rows = self._activate(rows @ weight + bias)
            return rows @ last[0] + last[1]

        return forward


def _cnn(shape: Sequence[int]) -> nn.Sequential:
    channels, side = shape[0], max(shape[1:])
    layers: list[nn.Module] = []
    for width in (16, 32, 32):
        stride = 4 if side > 48 else 2 if side > 6 else 1
        size = 2 * stride - 1 if stride > 1 else 3
        layers += [_started(nn.Conv2d(channels, width, size, stride, size // 2), 2**0.5), nn.ReLU()]
        channels, side = width, math.ceil(side / stride)
    return nn.Sequential(*layers, nn.Flatten())


def _started(layer: nn.Linear | nn.Conv2d, gain: float) -> nn.Module:
    assert layer.bias is not None
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


def make_critic(encoder: Encoder, n_objectives: int, settings: Networks) -> Network:
    """One value for each objective."""
    # A critic that starts out sensitive to many inputs adds noise to every advantage.
    gain = 1 / math.sqrt(encoder.n_active) if settings.normalize_observations else 1.0
    return Network(
        encoder, settings.critic_hidden, n_objectives, settings.activation, first_gain=gain
    )


class Judgement(NamedTuple):
    """One number for each row. None stands for zeros."""

    log_probs: Tensor  # up to a constant
    entropy: Tensor | None  # of the choices
    overshoot: Tensor | None  # squared distance of the means from their limits


class Actor(nn.Module):
    """A diagonal Gaussian over the action's numbers, and a categorical for each of its choices."""

    limits: Tensor
    columns: Tensor
    padding: Tensor

    def __init__(self, encoder: Encoder, decoder: Decoder, settings: Networks) -> None:
        super().__init__()
        self.n_numbers, sizes = decoder.limits.shape[1], torch.tensor(decoder.choices).long()
        n_outputs = self.n_numbers + sum(decoder.choices)
        # An Adam step moves the outputs in proportion to the inputs' norm. Dividing that out lets
        # one learning rate suit two inputs and two hundred. Logits have farther to go than means.
        reach = 10 if self.n_numbers else 16
        gain = reach / math.sqrt(encoder.n_active) if settings.normalize_observations else 1.0
        self.network = Network(
            encoder, settings.actor_hidden, n_outputs, settings.activation, output_gain=gain
        )
        self.log_std = nn.Parameter(torch.full((self.n_numbers,), math.log(settings.init_std)))
        options = torch.arange(max(decoder.choices, default=0))
        starts = self.n_numbers + sizes.cumsum(0) - sizes
        columns = (starts[:, None] + options).clamp(max=n_outputs - 1)  # (choices, most options)
        self.register_buffer("columns", columns, persistent=False)
        self.register_buffer("padding", _NEVER * (options >= sizes[:, None]), persistent=False)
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

    def judge(self, rows: Tensor, numbers: Tensor, choices: Tensor, masks: Tensor) -> Judgement:
        """How likely these actions are now."""
        outputs = self.network(rows)
        if masks.shape[1]:
            outputs = outputs.masked_fill(nn.functional.pad(~masks, (self.n_numbers, 0)), _NEVER)
        log_probs, entropy, overshoot = outputs.new_zeros(()), None, None
        if self.n_numbers:
            means = outputs[:, : self.n_numbers] if len(self.columns) else outputs
            log_probs, overshoot = gaussian_terms(means, self.log_std, numbers, self.limits)
        if len(self.columns):
            one = not self.n_numbers and len(self.columns) == 1
            logits = outputs[:, None] if one else outputs[:, self.columns] + self.padding
            logs = logits.log_softmax(2)  # (rows, choices, options)
            log_probs = log_probs + logs.gather(2, choices[..., None]).sum((1, 2))
            entropy = -(logs.exp() * logs).sum((1, 2))
        return Judgement(log_probs, entropy, overshoot)
