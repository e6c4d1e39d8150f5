"""Updates against plain versions, and the state that they keep."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from mogd_rl import Config, load
from mogd_rl._learn.data.rollout import Rollout
from mogd_rl._store.checkpoint import read_checkpoint
from tests.mogd.plain import flat
from tests.mogd_rl.learn.trainers import trainer
from tests.mogd_rl.toys import Scatter

FORMAT_1 = Path(__file__).parents[1] / "format-1"


def test_ppo_is_adam_on_the_clipped_surrogate():
    settings = {"n_steps": 16, "n_epochs": 6, "n_minibatches": 1, "lr": 0.003, "bound_coef": 0}
    with trainer(env="mogd/LQR-v0", algo="so-ppo", std_rate=3, **settings) as run:
        rollout = run.collector.collect(16)
    with trainer(env="mogd/LQR-v0", algo="so-ppo", **settings) as twin:
        batch, advantages = twin.algorithm.estimate_advantages(rollout)
    actor = copy.deepcopy(twin.policy.actor)
    run.algorithm.anneal(1.0)
    run.algorithm.update(rollout)

    def log_probs():
        normal = torch.distributions.Normal(actor.network(batch.inputs), actor.log_std.exp())
        return normal.log_prob(batch.continuous_actions).sum(1, keepdim=True)

    groups = [{"params": actor.network.parameters()}, {"params": [actor.log_std], "lr": 0.009}]
    adam = torch.optim.Adam(groups, lr=0.003)
    old = log_probs().detach()
    gains = torch.tensor(advantages.standardised).float()
    for _ in range(6):
        adam.zero_grad()
        ratios = (log_probs() - old).exp()
        (-torch.min(ratios * gains, ratios.clamp(0.8, 1.2) * gains).mean()).backward()
        torch.nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
        adam.step()
    assert (ratios - 1).abs().max() > 0.2
    assert_close(flat(run.policy.actor.parameters()), flat(actor.parameters()), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "aim", [{}, {"conditioned": True}, {"loss_reduction": "sum", "n_critics": 3}]
)
@pytest.mark.parametrize(
    ("algo", "actions"),
    [(algo, kind) for algo in ("mo-a2c", "mo-ppo") for kind in ("open", "discrete", "mixed")]
    + [("mo-sac", "open")],
)
def test_hand_written_gradients_are_autograds_of_the_written_losses(algo, actions, aim):
    """With SGD and no clipping, a gradient's size shows too. The rate makes PPO's clip bind."""
    settings = {"env": Scatter, "env_kwargs": {"actions": actions}, "algo": algo, "n_envs": 2}
    settings |= {"n_steps": 16, "n_epochs": 3, "n_minibatches": 2, "clip_range": 0.02}
    settings |= {"total_steps": 96, "replay_ratio": 0.2, "batch_size": 16, "max_grad_norm": 0}
    rate = 1e-3 if "loss_reduction" in aim else 0.02
    settings |= {"optimizer": "sgd", "lr": rate, "critic_lr": rate}
    steps = []
    for manual_backward in (True, False):
        with trainer(actor_hidden=(6, 5), critic_hidden=(6, 5), **settings | aim) as run:
            algorithm = run.algorithm
            assert algorithm.manual_backward
            algorithm.manual_backward = manual_backward
            run.policy.actor.network.layers[-1][1].data += 1.5  # beyond the actions' bounds
            buffers = algorithm.actor_optimizer.buffer, algorithm.critic.optimizer.buffer
            before = torch.cat(buffers)
            while not run.done:
                run.iterate()
            steps.append(torch.cat(buffers) - before)
    assert steps[0].norm() > 0.01
    assert_close(*steps, rtol=1e-3, atol=2e-5)


def test_the_rollouts_of_ranks_join_into_one():
    parts = []
    for seed in (0, 1):
        with trainer(env="tests.mogd_rl.toys:Clock-v0", n_envs=2, seed=seed) as run:
            parts.append(run.collector.collect(20))
    whole = Rollout.concatenate(parts)
    np.testing.assert_array_equal(
        whole.episode_totals, parts[0].episode_totals + parts[1].episode_totals
    )
    np.testing.assert_array_equal(whole.final_observations[:, 0], whole.lengths[whole.truncated])


def test_steps_that_are_spent_on_a_reset_are_left_out():
    with trainer(env="CartPole-v1", algo="so-a2c") as run:
        assert run.envs.resets_late
        rollouts = [run.collector.collect(7) for _ in range(10)]
    for rollout in rollouts:  # it pays 1 for each real step
        assert len(run.algorithm.estimate_advantages(rollout)[0].inputs) == rollout.rewards.sum()
        assert rollout.episode_totals[1] == rollout.episode_totals[2]
    assert sum(rollout.episode_totals[0] for rollout in rollouts) > 8


def test_a_run_of_format_1_keeps_its_settings_and_adams_moments():
    stored = torch.load(FORMAT_1 / "checkpoint.pt", weights_only=True)
    config = load(FORMAT_1).config
    assert config.stored().items() >= stored["config"].items()
    assert (config.std_rate, config.evenness) == (20, 0)
    with trainer(**config.stored()) as run:
        assert run.load_state_dict(read_checkpoint(FORMAT_1))
    optimizers = {"actor": run.algorithm.actor_optimizer, "critic": run.algorithm.critic.optimizer}
    for name, optimizer in optimizers.items():
        old = stored["agent"][f"{name}_optimizer"]["state"].values()
        new = optimizer.optimizer.state.values()
        for key in ("exp_avg", "exp_avg_sq"):
            assert_close(flat(x[key] for x in new), flat(x[key] for x in old))


def test_edge_caching_brings_its_settings_and_flags_override_them():
    assert (Config().init_std, Config(env="mogd/LQR-v0").init_std) == (0.3, 1.0)
    assert Config(init_std=0.7).init_std == 0.7
    assert Config().replace(env="mogd/LQR-v0") == Config(env="mogd/LQR-v0")
