"""From one advantage for each objective to the one that the actor follows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mogd_rl._config.learning import Learning
from mogd_rl._learn.actor import ActorLearner
from mogd_rl._learn.balance import Balance
from mogd_rl._learn.rollout import Batch

_REFRESH = 4  # A2C updates from one measurement to the next: a long average hardly moves
# Returns answer a step only when episodes end. At full strength the weights would swing.
_PREFERENCE_STRENGTH = 0.2
_LEAD_RATE = 0.5  # the share of a new comparison in the running one


class Steering:
    """The actor's min-norm weights. Episode returns drive the guard, preference and floors."""

    def __init__(
        self, actor: ActorLearner, objectives: list[str], scale: np.ndarray, settings: Learning
    ) -> None:
        self.actor, options = actor, dict[str, Any](guard=settings.guard)
        if settings.preference:
            span = (-np.array([settings.ideal, settings.reference]) * scale).T.tolist()
            options = {
                "guard": _PREFERENCE_STRENGTH,
                "preference": settings.preference,
                "span": span,
            }
        if settings.at_least:
            floors = np.array([settings.at_least.get(name, -np.inf) for name in objectives])
            options["limits"] = (-floors * scale).tolist()
        steady = settings.normalize_rewards and settings.averaging and not settings.preference
        self.interval = _REFRESH if steady and not settings.many_passes else 1
        self.balance = Balance(
            [*actor.actor.network.parameters(), actor.actor.log_std],
            len(objectives),
            normalize=settings.normalize_rewards,
            averaging=settings.averaging**self.interval,  # the same reach in updates
            **options,
        )
        self.evenness = 0.0 if settings.preference else settings.evenness
        self.free = torch.tensor([name not in settings.at_least for name in objectives])
        self.aimed = ~self.free.numpy() | bool(settings.preference)
        self.news = np.zeros(1 + len(objectives))  # count and total of the returns not yet told
        self.lead = np.zeros(len(objectives))  # of the most likely actions over drawn ones

    def hear(self, returns: np.ndarray) -> None:
        """Take in some episodes' returns, of shape (episodes, objectives)."""
        self.news += [len(returns), *returns.sum(axis=0)]

    def compare(self, likely: np.ndarray, drawn: np.ndarray) -> None:
        """Take in the returns of the most likely actions and of drawn ones, on the same episodes.

        Floors and preferences are for the former, which the user gets, and training sees only the latter.
        """
        self.lead += _LEAD_RATE * (self.aimed * (likely - drawn) - self.lead)

    def combined(self, batch: Batch, updates: int) -> Tensor:
        """The weighted advantage of each row, after so many updates."""
        if updates % self.interval == 0:
            count, totals = self.news[0], self.news[1:]
            costs = -(totals / count + self.lead) if count else None
            self.balance.measure(self.actor.losses(batch), costs)
            self.news = np.zeros_like(self.news)
        weights = self.balance.coefficients
        even = torch.where(self.free, weights[self.free].mean(), weights)
        weights = weights.lerp(even, self.evenness)
        return batch.advantages @ weights.to(batch.advantages)

    def state_dict(self) -> dict[str, Any]:
        """The weights' state, and the news."""
        return self.balance.state_dict() | {"news": self.news.tolist(), "lead": self.lead.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        self.balance.load_state_dict(state)
        self.news, self.lead = np.array(state["news"]), np.array(state["lead"])
