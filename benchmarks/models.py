"""The models whose steps are timed: a shared trunk, and a small head for each objective."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_FEATURES = 128


class _Mean(nn.Module):
    def forward(self, tokens: Tensor) -> Tensor:
        return tokens.mean(1)


def mlp(width: int, depth: int) -> tuple[nn.Module, Tensor]:
    """A trunk, and a batch of inputs for it."""
    hidden = [layer for _ in range(depth) for layer in (nn.Linear(width, width), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(width, _FEATURES), nn.ReLU()), torch.randn(128, width)


def _cnn() -> tuple[nn.Module, Tensor]:
    layers: list[nn.Module] = []
    for n_in, n_out in ((3, 32), (32, 64), (64, 64)):
        layers += [nn.Conv2d(n_in, n_out, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    trunk = nn.Sequential(*layers, nn.Flatten(), nn.Linear(1024, _FEATURES), nn.ReLU())
    return trunk, torch.randn(32, 3, 32, 32)


def _transformer() -> tuple[nn.Module, Tensor]:
    layers = (
        nn.TransformerEncoderLayer(_FEATURES, 4, 512, 0.0, batch_first=True) for _ in range(2)
    )
    return nn.Sequential(*layers, _Mean()), torch.randn(16, 32, _FEATURES)


TRUNKS: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "small MLP": lambda: mlp(128, 2),
    "wide MLP": lambda: mlp(1024, 2),
    "CNN": _cnn,
    "transformer": _transformer,
}


class Tasks(nn.Module):
    """Regression tasks on one trunk. Each batch has new targets, as in real training."""

    def __init__(self, trunk: nn.Module, inputs: Tensor, n: int) -> None:
        super().__init__()
        self.trunk, self.inputs = trunk, inputs
        self.heads = nn.ModuleList(nn.Linear(_FEATURES, 10) for _ in range(n))

    def forward(self) -> tuple[Tensor, list[Tensor]]:
        """The features, and the losses."""
        features = self.trunk(self.inputs)
        targets = torch.randn(len(self.heads), len(features), 10)
        pairs = zip(self.heads, targets, strict=True)
        return features, [nn.functional.mse_loss(head(features), y) for head, y in pairs]
