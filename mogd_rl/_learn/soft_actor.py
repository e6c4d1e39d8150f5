"""The steps of SAC's actor, and its temperature."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mogd_rl._config.learning import Update
from mogd_rl._k import K
from mogd_rl._learn.stepper import Stepper
from mogd_rl._policy.squashed import Draw, SquashedActor

_ENTROPY = K("ent", -0.5)  # that the temperature holds, for each number of an action
_FIRST_TEMPERATURE = K("alpha", 0.01)
_TEMPERATURE_RATE = K("arate", 0.005)  # of its logarithm in a step, for an entropy that is off by 1
_TEMPERATURES = 1e-8, 1e3  # an entropy out of reach must not wind it up


class SoftActor:
    """A squashed actor with its optimizer.

    Attributes:
        temperature: What the entropy counts for, beside the critic's values, which have no units.
    """

    def __init__(self, actor: SquashedActor, update: Update) -> None:
        self.actor, self.update, self.temperature = actor, update, _FIRST_TEMPERATURE
        self.stepper = Stepper([list(actor.network.parameters())], update)

    def anneal(self, share: float) -> None:
        """Set the rate to a share of its first value."""
        self.stepper.set_rates(self.update.lr * share)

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
        lack = min(max(_ENTROPY - float(draw.entropy()), -1), 1)
        temperature = self.temperature * math.exp(_TEMPERATURE_RATE * lack)
        self.temperature = min(max(temperature, _TEMPERATURES[0]), _TEMPERATURES[1])

    def state_dict(self) -> dict[str, Any]:
        """The temperature."""
        return {"temperature": self.temperature}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.temperature = state["temperature"]
