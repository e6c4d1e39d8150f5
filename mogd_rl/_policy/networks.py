"""The network of an actor or a critic, with a backward pass written by hand.

On layers this small, autograd's bookkeeping costs more than the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mogd_rl._envs.observations import Encoder

Gradients = dict[Tensor, Tensor]  # where to write each parameter's gradient
Backward = Callable[[Tensor, Gradients | None], Tensor]

_SMALL = 100_000  # parameters up to which NumPy evaluates a few rows faster than torch
# The module, its NumPy twin, and the gradient at its input from those at and of its output.
_ACTIVATIONS: dict[str, Any] = {
    "tanh": (nn.Tanh, np.tanh, torch.ops.aten.tanh_backward.default),
    "relu": (
        nn.ReLU,
        partial(np.maximum, 0),
        partial(torch.ops.aten.threshold_backward.default, threshold=0),
    ),
}
_SHARE_GAIN = (
    8.0  # shares of a sixth or so must move the units as much as a standardised input does
)
# A constant observation is standardised to 0, where a ReLU without a bias passes no gradient, and
# the preference would never come to matter.
_AWAKE = 0.01
_EPSILON = 1e-5  # of the layer norm


class Network(nn.Module):
    """An MLP over the encoded observation, behind a small CNN for each image in it.

    A row may end in the ``n_shares`` shares of a preference. They set a gain and a shift for each
    hidden unit (FiLM, by Perez et al.). A critic's row may begin with ``n_actions`` numbers, and
    ``layer_norm`` standardises each hidden layer before its gain and shift.
    """

    def __init__(
        self,
        encoder: Encoder,
        hidden: Sequence[int],
        n_outputs: int,
        activation: str,
        *,
        n_shares: int = 0,
        n_actions: int = 0,
        layer_norm: bool = False,
        first_gain: float = 1.0,
        output_gain: float = 1.0,
    ) -> None:
        super().__init__()
        self.output_gain, self.n_shares, self.layer_norm = output_gain, n_shares, layer_norm
        self.images, self.n_flat = encoder.images, n_actions + encoder.n_flat
        self.width = n_actions + encoder.width
        self.cnns = nn.ModuleList(_cnn(shape) for shape in self.images)
        pairs = zip(self.cnns, self.images, strict=True)
        width = self.n_flat + sum(cnn(torch.zeros(1, *shape)).shape[1] for cnn, shape in pairs)
        module, self._activate, self._slope = _ACTIVATIONS[activation]
        self._activate_in_place = getattr(Tensor, f"{activation}_")
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise([width, *hidden]):
            gain = 2**0.5 * (1.0 if layers else first_gain)
            layers += [_started(nn.Linear(n_in, n_out), gain, _AWAKE * bool(n_shares)), module()]
        # With a small last layer the first policy is the middle of the action space.
        last = _started(nn.Linear([width, *hidden][-1], n_outputs), 0.01)
        self.mlp = nn.Sequential(*layers, last)
        self.layers: list[Any] = [(x.weight, x.bias) for x in [*layers[::2], last]]
        widths = hidden if n_shares else ()
        self.films = nn.ParameterList(torch.zeros(2, n_shares, width) for width in widths)
        self._films = list(self.films)
        self._size = sum(param.numel() for param in self.parameters())

    def forward(self, rows: Tensor) -> Tensor:
        """(batch, encoder.width + n_shares) to (batch, n_outputs)."""
        x = self._features(rows)
        for k, layer in enumerate(self.mlp):
            x = layer(x)
            if self.layer_norm and k % 2 == 0 and k < len(self.mlp) - 1:
                x = nn.functional.layer_norm(x, x.shape[1:], eps=_EPSILON)
            if k % 2 == 0 and k // 2 < len(self.films):
                gain, shift = self._centred(rows) @ self.films[k // 2]
                x = x * (1 + gain) + shift
        return x if self.output_gain == 1 else self.output_gain * x

    def traced(self, rows: Tensor) -> tuple[Tensor, Backward]:
        """The outputs, and a function that takes the gradient at them back to the parameters.

        That function returns the gradient at the first layer's sums. Given no place for the
        parameters' gradients it leaves them out, and can be called again.

        Call it under ``torch.no_grad``. Autograd is used for the CNNs alone.
        """
        with torch.set_grad_enabled(bool(self.images)):
            features = self._features(rows)
        shares = self._centred(rows) if self._films else rows
        inputs, modulated, normed = [features], [], []
        for k, (weight, bias) in enumerate(self.layers[:-1]):
            x = nn.functional.linear(inputs[-1], weight, bias)
            if self.layer_norm:
                plain = _plain(len(bias), x.device)
                sums, (x, *moments) = x, torch.native_layer_norm(x, bias.shape, *plain, _EPSILON)
                normed.append((sums, bias.shape, *moments, None, None, (True, False, False)))
            if self._films:
                gain, shift = shares @ self._films[k]
                modulated.append((x, gain.add_(1)))
                x = shift.addcmul_(x, gain)
            inputs.append(self._activate_in_place(x))

        def backward(grad: Tensor, into: Gradients | None) -> Tensor:
            if self.output_gain != 1:
                grad = grad * self.output_gain
            for k, (weight, bias) in reversed(list(enumerate(self.layers))):
                if k < len(modulated):
                    x, gain = modulated[k]
                    if into:
                        of_gain, of_shift = into[self._films[k]]
                        torch.mm(shares.T, x.mul_(grad), out=of_gain)
                        torch.mm(shares.T, grad, out=of_shift)
                    grad = grad.mul_(gain)
                if k < len(normed):
                    grad = torch.ops.aten.native_layer_norm_backward.default(grad, *normed[k])[0]
                if into:
                    torch.mm(grad.T, inputs[k], out=into[weight])
                    torch.sum(grad, 0, out=into[bias])
                if k:
                    grad = self._slope(grad @ weight, inputs[k])
            if self.images and into:
                params = list(self.cnns.parameters())
                found = torch.autograd.grad(features, params, grad @ weight)
                for param, gradient in zip(params, found, strict=True):
                    into[param].copy_(gradient)
            return grad

        outputs = nn.functional.linear(inputs[-1], *self.layers[-1])
        return outputs if self.output_gain == 1 else outputs.mul_(self.output_gain), backward

    def frozen(self) -> Callable[[np.ndarray], np.ndarray]:
        """The same function on arrays, good until the next update.

        On the few rows of one environment step, torch's overhead would exceed the arithmetic.
        """
        device = self.layers[0][0].device
        if self.images or self.layer_norm or device.type != "cpu" or self._size > _SMALL:
            return torch.no_grad()(
                lambda rows: self(torch.from_numpy(rows).to(device)).cpu().numpy()
            )
        *hidden, last = [(w.detach().numpy().T.copy(), b.detach().numpy()) for w, b in self.layers]
        last = self.output_gain * last[0], self.output_gain * last[1]
        films = [film.detach().numpy() for film in self._films]

        def forward(rows: np.ndarray) -> np.ndarray:
            x, shares = (rows[:, : self.width], self._centred(rows)) if films else (rows, rows)
            for k, (weight, bias) in enumerate(hidden):
                x = x @ weight + bias
                if films:
                    gain, shift = shares @ films[k]
                    x = x * (1 + gain) + shift
                x = self._activate(x)
            return x @ last[0] + last[1]

        return forward

    def _features(self, rows: Tensor) -> Tensor:
        if not self.images:
            return rows[:, : self.width] if self.n_shares else rows
        sizes = [self.n_flat, *(math.prod(shape) for shape in self.images)]
        flat, *pixels = rows[:, : self.width].split(sizes, dim=1)
        parts = zip(self.cnns, pixels, self.images, strict=True)
        return torch.cat([flat, *(cnn(x.reshape(-1, *shape)) for cnn, x, shape in parts)], dim=1)

    def _centred(self, rows: Any) -> Any:
        return (rows[:, self.width :] - 1 / self.n_shares) * _SHARE_GAIN


@cache
def _plain(width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """A gain and a shift that change nothing. The layer norm's kernel is faster with them."""
    return torch.ones(width, device=device), torch.zeros(width, device=device)


def with_shares_built_in(state: dict[str, Tensor], shares: Tensor) -> dict[str, Tensor]:
    """The state of networks that take no shares, and compute what these do for ``shares``."""
    state = dict(state)
    for key in [key for key in state if ".films." in key]:
        name, k = key.split(".films.")
        gain, shift = ((shares - 1 / len(shares)) * _SHARE_GAIN) @ state.pop(key)
        weight, bias = (f"{name}.mlp.{2 * int(k)}.{part}" for part in ("weight", "bias"))
        state[weight] = state[weight] * (1 + gain[:, None])
        state[bias] = state[bias] * (1 + gain) + shift
    return state


def _cnn(shape: Sequence[int]) -> nn.Sequential:
    channels, side = shape[0], max(shape[1:])
    layers: list[nn.Module] = []
    for width in (16, 32, 32):
        stride = 4 if side > 48 else 2 if side > 6 else 1
        size = 2 * stride - 1 if stride > 1 else 3
        layers += [_started(nn.Conv2d(channels, width, size, stride, size // 2), 2**0.5), nn.ReLU()]
        channels, side = width, math.ceil(side / stride)
    return nn.Sequential(*layers, nn.Flatten())


def _started(layer: nn.Linear | nn.Conv2d, gain: float, bias: float = 0.0) -> nn.Module:
    assert layer.bias is not None
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.constant_(layer.bias, bias)
    return layer
