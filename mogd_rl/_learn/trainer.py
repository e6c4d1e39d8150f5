"""The state of a run, and one turn of its loop. It touches no file."""

from contextlib import suppress
from typing import Any

import numpy as np

from mogd_rl import _ranks
from mogd_rl._config.learning import Learning
from mogd_rl._envs.copies import CannotStart
from mogd_rl._envs.task import NoMoreCopies, Task
from mogd_rl._learn.a2c import A2C
from mogd_rl._learn.agent import Agent
from mogd_rl._learn.budget import COMPARISONS, Budget
from mogd_rl._learn.evaluation import Evaluation
from mogd_rl._learn.play import play
from mogd_rl._learn.ppo import PPO
from mogd_rl._learn.rollout import Collector, Rollout
from mogd_rl._learn.sac import SAC

_AGENTS: dict[str, type[Agent]] = {"a2c": A2C, "ppo": PPO, "sac": SAC}


class Trainer:
    """An agent and this rank's share of the environments."""

    def __init__(self, settings: Learning, task: Task, steps: int = 0) -> None:
        self.settings, self.task, self.steps = settings, task, steps
        self.rollout_size = settings.n_envs * settings.n_steps
        self.budget = Budget(settings, task)
        self.total_steps = self.budget.training
        self.agent = _AGENTS[settings.method](settings, task.interface, task.time_limit)
        seed = self._open()
        agent, by_steps = self.agent, settings.conditioned and settings.off_policy
        try:
            self.collector = Collector(self.envs, agent.policy, agent.draw, seed, by_steps)
        except BaseException:  # the copies that did start may hold licences
            self.close()
            raise

    def _open(self) -> int:
        """Open this rank's copies, and return the seed of their first episodes."""
        # Neighbouring seeds share no episodes, and a resumed run does not repeat its first ones.
        copies, entropy = self.settings.n_envs // _ranks.size(), [self.settings.seed, self.steps]
        self.envs = self.task.open(copies, self.settings.workers, training=True)
        return int(np.random.default_rng(entropy).integers(2**30)) + copies * _ranks.index()

    @property
    def done(self) -> bool:
        """Whether the run has taken all its steps."""
        return self.steps >= self.total_steps

    def iterate(self) -> Rollout:
        """One rollout and its update."""
        agent = self.agent
        # Every rank makes the same update from all the experience. Passing the gradients of each
        # minibatch around would cost more than working them out.
        rollout = Rollout.joined(_ranks.gather(self.collector.collect(self.settings.n_steps)))
        agent.anneal(1 - self.steps / self.total_steps)
        agent.update(rollout)
        if agent.trials_over:
            self.collector.redraw()
        _ranks.follow_first(agent.actor.stepper.values)  # machines may round differently
        self.steps += self.rollout_size
        interface = self.task.interface
        interface.longest = int(rollout.lengths[rollout.ended].max(initial=interface.longest))
        if self.settings.at_least or self.settings.preference:
            self._compare_actions()
        return rollout

    def _compare_actions(self) -> None:
        """Now and then, tell the steering how far the most likely actions lead the drawn ones."""
        steering, length = self.agent.steering, self.agent.outcomes.length
        before, part = (
            x * COMPARISONS // self.total_steps
            for x in (self.steps - self.rollout_size, self.steps)
        )
        due = range(before + 1, part + 1) if length and not self.done else ()
        if steering and (
            episodes := max((self.budget.comparison(k, length) for k in due), default=0)
        ):
            # The length of drawn episodes may be far from that of these.
            likely = self.evaluate(episodes, seed=self.steps, budget=round(episodes * length))
            drawn = self.evaluate(likely.episodes, seed=self.steps, stochastic=True)
            scale, kept = self.agent.normalisers.scale, self.agent.kept
            steering.compare((scale * likely.mean_return)[kept], (scale * drawn.mean_return)[kept])

    def evaluate(self, episodes: int, seed: int = 0, **options: Any) -> Evaluation:
        """`play` the current policy. Where copies are scarce, training closes its own meanwhile."""
        game = self.agent.policy, self.task, episodes, seed, self.settings.gamma
        if self.task.most_copies is None:
            with suppress(NoMoreCopies, CannotStart):
                return play(*game, **options)
            self.task.most_copies = len(self.collector.masks)
        self.envs.close()
        evaluation = play(*game, **options)
        seed = self._open()
        self.collector.start(self.envs, seed)
        return evaluation

    def state_dict(self) -> dict[str, Any]:
        """The agent, and every rank's episodes in progress. All ranks must call it."""
        collectors = _ranks.gather(self.collector.state_dict())
        return {"steps": self.steps, "agent": self.agent.state_dict(), "collectors": collectors}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Restore ``state_dict``. Returns whether the episodes in progress go on."""
        self.agent.load_state_dict(state["agent"])
        collectors = state["collectors"]
        if len(collectors) != _ranks.size() or collectors[0] is None:
            return not self.steps
        self.collector.load_state_dict(collectors[_ranks.index()])
        return True

    def close(self) -> None:
        """Release the environments."""
        self.envs.close()
