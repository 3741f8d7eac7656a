"""Ways for tests to run the product."""

import shlex
import subprocess
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from sdlbfgs.run_folder import RunFolder
from sdlbfgs.training.composing import CONFIG_DIR, resolved
from sdlbfgs.training.job import Job
from sdlbfgs.training.schema import parse_config

ROOT = Path(__file__).parents[1]
SMALL = (
    "dataset.features=40 dataset.density=0.2 dataset.train_size=601 dataset.test_size=300 batch_size=20 "
    "evaluations=4 wandb.mode=disabled"
)


def composed(overrides):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return parse_config(resolved(compose("config", shlex.split(overrides))))


def train_in_process(overrides, path):
    from sdlbfgs.training.run import train

    folder = RunFolder(path)
    train(Job(composed(overrides), folder))
    return folder


def command(overrides):
    return [sys.executable, str(ROOT / "train.py"), *shlex.split(overrides)]


def train_command(overrides, cwd):
    return subprocess.run(command(overrides), cwd=cwd, capture_output=True, text=True, timeout=200, check=False)


def without_seconds(folder):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in folder.read_rows()]
