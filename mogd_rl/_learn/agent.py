"""The actor, the critic and the normalisers together. ``so-`` is the case of one objective."""

from typing import Any

import numpy as np
import torch

from mogd_rl._config.learning import Learning, Networks, Objectives, Update
from mogd_rl._envs.interface import Interface
from mogd_rl._learn.actor import ActorLearner
from mogd_rl._learn.advantages import advantages
from mogd_rl._learn.critic import CriticLearner
from mogd_rl._learn.normalisers import Normalisers
from mogd_rl._learn.rollout import Batch, Rollout
from mogd_rl._policy.networks import make_critic
from mogd_rl._policy.policy import Policy


class Agent:
    """All that is learned."""

    def __init__(self, settings: Learning, interface: Interface) -> None:
        self.settings, n_rewards = settings, len(interface.objectives)
        n = n_rewards if settings.multi_objective else 1
        aims, update, shape = Objectives.of(settings), Update.of(settings), Networks.of(settings)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self.policy = Policy(interface, shape, settings.seed, settings.device)
            critic = make_critic(self.policy.encoder, n, shape).to(self.policy.device)
        self.actor = ActorLearner(self.policy.actor, n, aims, update)
        self.critic = CriticLearner(critic, n, aims, update)
        self.normalisers = Normalisers(n_rewards, settings.multi_objective, aims)

    def anneal(self, left: float) -> None:
        """Set the rates for the share of the run that is left."""
        share = left if self.settings.anneal else 1.0
        self.actor.anneal(share)
        self.critic.optimizer.param_groups[0]["lr"] = self.settings.critic_lr * share

    def prepare(self, rollout: Rollout) -> Batch:
        """Update the normalisers, and work out the advantages and the critic's targets."""
        settings, policy, normalisers = self.settings, self.policy, self.normalisers
        shape, size = rollout.observations.shape[:2], rollout.terminated.size
        rows = np.vstack([rollout.observations.reshape(-1, policy.encoder.width), rollout.last])
        if settings.normalize_observations and policy.encoder.n_reals:
            policy.moments.update(rows[:size, : policy.encoder.n_reals])
        inputs = torch.from_numpy(policy.inputs(rows)).to(policy.device)
        with torch.inference_mode():
            values = self.critic.network(inputs).cpu().numpy().astype(np.float64)
        if settings.normalize_advantages:
            values = normalisers.values(values)
        values, last_values = np.split(values, [size + shape[1]])

        known = normalisers.rewards(rollout.rewards), values.reshape(*shape, -1), last_values
        ends = rollout.terminated, rollout.truncated
        gains = advantages(*known, *ends, settings.gamma, settings.gae_lambda).reshape(size, -1)
        targets = gains + values[:size]
        if settings.normalize_advantages:
            gains, targets = normalisers.standardised(gains, targets)
        actions = map(np.concatenate, (rollout.numbers, rollout.choices, rollout.masks))
        arrays = *actions, gains.astype(np.float32), targets.astype(np.float32)
        return Batch(inputs[:size], *(torch.from_numpy(x).to(policy.device) for x in arrays))

    def costs(self, rollout: Rollout) -> list[float | None]:
        """For the guard: minus the mean return of the episodes that ended, if any did."""
        count, _, *totals = rollout.finished
        if not (count and self.settings.multi_objective):
            return [None] * self.actor.optimizer.n_objectives
        return (-self.normalisers.scale * totals / count).tolist()

    def _parts(self) -> dict[str, Any]:
        moments = {key: x for key, x in vars(self.normalisers).items() if key.endswith("moments")}
        steps = {"actor_optimizer": self.actor.optimizer, "critic_optimizer": self.critic.optimizer}
        return {"policy": self.policy, "critic": self.critic.network, **moments, **steps}

    def inherit(self, state: dict[str, Any], same_values: bool) -> None:
        """Start from another agent's policy, and its critic if that values the same returns."""
        for name, part in self._parts().items():
            if name == "policy" or (same_values and not name.endswith("optimizer")):
                part.load_state_dict(state[name])

    def state_dict(self) -> dict[str, Any]:
        """All that the next update depends on."""
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore ``state_dict``."""
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
