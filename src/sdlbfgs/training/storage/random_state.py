"""Saves and restores the global random generators."""

import random
from typing import Any

import numpy as np
import torch

from sdlbfgs.optim.core.side_effects import RandomState


def random_state(device: torch.device) -> dict[str, Any]:
    """Returns the state of torch's, NumPy's and Python's generators, as tensors and plain values."""
    name, keys, *rest = np.random.get_state()
    numpy = (name, np.asarray(keys).tolist(), *rest)
    return {"torch": RandomState(device).states, "numpy": numpy, "python": random.getstate()}


def restore_random_state(device: torch.device, state: dict[str, Any]) -> None:
    """Restores the generators whose saved state fits.

    A run may go on with another kind of device, and formats before 4 have only torch's state.
    """
    own = RandomState(device)
    for generator, saved in zip(own.states, state["torch"], strict=False):
        if generator.shape == saved.shape:
            generator.copy_(saved)
    own.restore()
    if "numpy" in state:
        np.random.set_state(state["numpy"])
        random.setstate(state["python"])
