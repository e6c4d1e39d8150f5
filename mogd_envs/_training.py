"""The settings of ``mogd-rl`` that an environment needs in place of the general defaults."""

from typing import Any

# Two hundred actions drown each other's credit, so exploration starts narrow and shrinks fast. An
# action's effect is over within a few slots, so the estimates look no farther.
_EDGE_CACHING: dict[str, Any] = {
    "n_envs": 16,
    "gamma": 0.96,
    "gae_lambda": 0.8,
    "init_std": 0.3,
    "final_std": 0.0,
    "lr": 3e-4,
    "critic_lr": 3e-3,
    "actor_hidden": (128,),
    "activation": "relu",
}

_PPO = {"std_rate": 15.0, "n_steps": 128, "n_epochs": 4, "n_minibatches": 4}
# Preferences send the values far apart, and the critic's errors would swamp a long estimate. The
# policy has far to go in each action, which takes many updates with a wide clip.
_CONDITIONED = {"gamma": 0.9, "gae_lambda": 0.3, "lr": 5e-4, "std_rate": 30.0, "clip_range": 0.5}
_CONDITIONED |= {"n_steps": 16, "n_epochs": 2, "n_minibatches": 1}

TRAINING_SETTINGS: dict[str, dict[str, dict[str, Any]]] = {
    "mogd/EdgeCaching-v0": {
        "a2c": _EDGE_CACHING | {"std_rate": 60.0, "algo": "mo-a2c"},  # nearer the front than PPO
        "ppo": _EDGE_CACHING | _PPO,
        "sac": {"gamma": 0.96, "init_std": 0.3},
        "conditioned": _EDGE_CACHING | _CONDITIONED,
    }
}
