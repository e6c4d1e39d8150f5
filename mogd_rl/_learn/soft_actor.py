"""The steps of SAC's actor, and its temperature."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._learn.stepper import Stepper
from mogd_rl._policy.squashed import GAUSSIAN_ENTROPY, Draw, SquashedActor

# The temperature holds the entropy of each number to that of a Gaussian, whose spread starts no
# wider than this. Beyond it the squashed actions are nearly even, and show nothing of the means.
_WIDEST = 0.35
_FIRST_TEMPERATURE = 0.01
_TEMPERATURE_RATE = 0.005  # of its logarithm in a step, for an entropy that is off by 1 or more
_TEMPERATURES = 1e-8, 1e3  # an entropy out of reach must not wind it up


class SoftActor:
    """A squashed actor with its optimizer.

    Attributes:
        temperature: What the entropy counts for, beside the critic's values, which have no units.
    """

    def __init__(self, actor: SquashedActor, update: Update) -> None:
        self.actor, self.update, self.temperature = actor, update, _FIRST_TEMPERATURE
        self.stepper = Stepper([list(actor.network.parameters())], update)
        self._entropy = 0.0

    def anneal(self, share: float) -> None:
        """Set the rate to a share of its first value."""
        self.stepper.set_rates(self.update.lr * share)

    def narrow(self, first: float, last: float, left: float) -> None:
        """Set the entropy, whose spread goes geometrically from ``first`` to any ``last``."""
        first = min(first, _WIDEST)
        self._entropy = GAUSSIAN_ENTROPY + math.log(first**left * (last or first) ** (1 - left))

    def act(self, inputs: Tensor, noise: Tensor) -> Tensor:
        """Drawn actions."""
        return Draw(self.actor, self.actor.network.traced(inputs)[0], noise).numbers

    def losses(self, inputs: Tensor, noise: Tensor, slopes: Tensor) -> Tensor:
        """For autograd: minus each value whose ``slopes`` are (rows, numbers, objectives)."""
        numbers = Draw(self.actor, self.actor.network(inputs), noise).numbers
        return -self.update.share(len(inputs)) * torch.einsum("ra,raj->j", numbers, slopes)

    def step(self, inputs: Tensor, noise: Tensor, slope: Callable[[Tensor], Tensor]) -> None:
        """Ascend the value that has this ``slope`` at the actions, and the entropy."""
        outputs, backward = self.actor.network.traced(inputs)
        draw = Draw(self.actor, outputs, noise)
        at_outputs = draw.gradient(-slope(draw.numbers), self.temperature)
        backward(at_outputs.mul_(self.update.share(len(inputs))), self.stepper.gradients)
        self.stepper.step()
        lack = min(max(self._entropy - float(draw.entropy()), -1), 1)
        temperature = self.temperature * math.exp(_TEMPERATURE_RATE * lack)
        self.temperature = min(max(temperature, _TEMPERATURES[0]), _TEMPERATURES[1])

    def state_dict(self) -> dict[str, Any]:
        """The temperature."""
        return {"temperature": self.temperature}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.temperature = state["temperature"]
