"""What several test files ask of a run."""

import subprocess
import sys
import time
from pathlib import Path

import torch

import mogd_rl

ROOT = Path(__file__).parents[2]


def weights(run):
    policy = run if isinstance(run, mogd_rl.Policy) else mogd_rl.load(run)
    return torch.nn.utils.parameters_to_vector(policy.actor.parameters()).detach()


def launch(*words):
    command = [sys.executable, "-m", "mogd_rl", *map(str, words)]
    return subprocess.Popen(
        command, cwd=ROOT, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
