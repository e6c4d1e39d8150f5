"""Two models whose second loss is a KL with a budget."""

from functools import cache
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.problems import perceptron

LR, _BATCH = 3e-3, 128


@cache
def digits() -> tuple[Tensor, Tensor]:
    """The UCI digits that scikit-learn ships (Alpaydin and Kaynak), from 0 to 1."""
    data = load_digits()
    return torch.tensor(data.images / 16, dtype=torch.float32), torch.tensor(data.target)


def batch() -> Tensor:
    """The rows of one training batch."""
    return torch.randint(len(digits()[1]), (_BATCH,))


class Vae(nn.Module):
    """A variational autoencoder with eight latents."""

    budgets = (2.0, 5.0, 12.0)

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.encoder, self.decoder = (perceptron(x, nn.ReLU) for x in ((64, 64, 16), (8, 64, 64)))

    def forward(self, rows: Tensor) -> list[Tensor]:
        """An image's squared error, and its code's KL to the prior."""
        pixels = digits()[0][rows].flatten(1)
        mean, log_variance = self.encoder(pixels).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        kl = (mean.square() + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
        return [(self.decoder(code) - pixels).square().sum(1).mean(), kl]


class FineTune(nn.Module):
    """A classifier of upright digits that goes on to learn transposed ones."""

    budgets = (0.1, 0.4, 1.5)

    def __init__(self, steps: int) -> None:
        super().__init__()
        (images, labels), self.net = digits(), perceptron((64, 64, 10), nn.ReLU)
        opt = torch.optim.Adam(self.net.parameters(), LR, fused=True)
        for rows in (batch() for _ in range(steps // 10)):
            opt.zero_grad()
            functional.cross_entropy(self.net(images[rows].flatten(1)), labels[rows]).backward()
            opt.step()
        self.inputs, self.labels = images.mT.flatten(1), labels
        self.first = self.net(self.inputs).log_softmax(1).detach()

    def forward(self, rows: Tensor) -> list[Tensor]:
        """The cross-entropy, and the KL to the first model's answers, which starts at zero."""
        now = self.net(self.inputs[rows]).log_softmax(1)
        kl = functional.kl_div(self.first[rows], now, reduction="batchmean", log_target=True)
        return [functional.nll_loss(now, self.labels[rows]), kl]


MODELS: dict[str, Any] = {"VAE": Vae, "fine-tune": FineTune}
