"""Updates against plain versions, and the state that they keep."""

import copy
from pathlib import Path

import numpy as np
import torch
from torch.testing import assert_close

from mogd_rl import Config, load
from mogd_rl._learn.rollout import Rollout
from mogd_rl._store.checkpoint import read_checkpoint
from tests.mogd.plain import flat
from tests.mogd_rl.learn.trainers import trainer

FORMAT_1 = Path(__file__).parents[1] / "format-1"


def test_ppo_is_adam_on_the_clipped_surrogate():
    settings = {"n_steps": 16, "n_epochs": 6, "n_minibatches": 1, "lr": 0.003, "bound_coef": 0}
    with trainer(env="mogd/LQR-v0", algo="so-ppo", std_rate=3, **settings) as run:
        rollout = run.collector.collect(16)
    with trainer(env="mogd/LQR-v0", algo="so-ppo", **settings) as twin:
        batch, actor = twin.agent.prepare(rollout), copy.deepcopy(twin.agent.policy.actor)
    run.agent.anneal(1.0)
    run.agent.update(rollout)

    def log_probs():
        normal = torch.distributions.Normal(actor.network(batch.inputs), actor.log_std.exp())
        return normal.log_prob(batch.numbers).sum(1, keepdim=True)

    groups = [{"params": actor.network.parameters()}, {"params": [actor.log_std], "lr": 0.009}]
    adam, old, gains = torch.optim.Adam(groups, lr=0.003), log_probs().detach(), batch.advantages
    for _ in range(6):
        adam.zero_grad()
        ratios = (log_probs() - old).exp()
        (-torch.min(ratios * gains, ratios.clamp(0.8, 1.2) * gains).mean()).backward()
        torch.nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
        adam.step()
    assert (ratios - 1).abs().max() > 0.2
    assert_close(
        flat(run.agent.policy.actor.parameters()), flat(actor.parameters()), atol=1e-4, rtol=0
    )


def test_the_rollouts_of_ranks_join_into_one():
    parts = []
    for seed in (0, 1):
        with trainer(env="tests.mogd_rl.toys:Clock-v0", n_envs=2, seed=seed) as run:
            parts.append(run.collector.collect(20))
    whole = Rollout.joined(parts)
    np.testing.assert_array_equal(whole.finished, parts[0].finished + parts[1].finished)
    np.testing.assert_array_equal(whole.last[:, 0], whole.lengths[whole.truncated])


def test_steps_that_a_copy_spends_on_its_reset_are_left_out():
    with trainer(env="CartPole-v1", algo="so-a2c") as run:
        assert run.envs.resets_late
        rollouts = [run.collector.collect(7) for _ in range(10)]
    for rollout in rollouts:  # it pays 1 for each real step
        assert len(run.agent.prepare(rollout).inputs) == rollout.rewards.sum()
        assert rollout.finished[1] == rollout.finished[2]
    assert sum(rollout.finished[0] for rollout in rollouts) > 8


def test_a_run_of_format_1_keeps_its_settings_and_adams_moments():
    stored = torch.load(FORMAT_1 / "checkpoint.pt", weights_only=True)
    config = load(FORMAT_1).config
    assert config.stored().items() >= stored["config"].items()
    assert (config.std_rate, config.evenness) == (20, 0)
    with trainer(**config.stored()) as run:
        assert run.load_state_dict(read_checkpoint(FORMAT_1))
    for name in ("actor", "critic"):
        old = stored["agent"][f"{name}_optimizer"]["state"].values()
        new = getattr(run.agent, name).stepper.optimizer.state.values()
        for key in ("exp_avg", "exp_avg_sq"):
            assert_close(flat(x[key] for x in new), flat(x[key] for x in old))


def test_edge_caching_brings_its_settings_and_flags_override_them():
    assert (Config().init_std, Config(env="mogd/LQR-v0").init_std) == (0.3, 1.0)
    assert Config(init_std=0.7).init_std == 0.7
    assert Config().replace(env="mogd/LQR-v0") == Config(env="mogd/LQR-v0")
