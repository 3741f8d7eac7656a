"""Estimates the memory that a run's weights and method will need, and refuses a model that is too large."""

from typing import Any

import torch
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

from sdlbfgs.errors import UserError
from sdlbfgs.memory import gigabytes, total_memory
from sdlbfgs.optim.auto.quasi_newton import HISTORY_SIZE
from sdlbfgs.training.config.schema import Config

# The vectors of the model's size that a run holds, by its optimizer.
_VECTORS_OF_CUSTOM = 4
_VECTORS_OF_A_PAIR = 4  # s and y, and their copies for the checkpoint
_VECTORS_BESIDE_PAIRS = {"sgd": 6, "ssbroyden": 20, "autosoap": 16, "sdlbfgs_auto": 45}
_USUAL_VECTORS_BESIDE_PAIRS = 12


def check_memory(module: torch.nn.Module, config: Config) -> None:
    """Refuses a model that has nothing to train, or too much for the machine's memory."""
    if any(map(torch.nn.parameter.is_lazy, module.parameters())):
        raise UserError("The model has lazy layers. Give them their sizes; an argument num_features is filled in.")
    size = sum(weight.numel() for weight in module.parameters() if weight.requires_grad)
    if not size:
        raise UserError("The model has no trainable parameter. Unfreeze one.")
    bytes_a_number = 8 if config.trainer.double else 4
    needed = size * bytes_a_number * _numbers_per_parameter(config.optimizer) * config.trainer.devices
    if needed > total_memory() and _runs_on_cpu(config.trainer.accelerator):
        raise UserError(
            f"{size:,} parameters and their history need {gigabytes(needed)} of memory, and there are "
            f"{gigabytes(total_memory())}. Use a smaller model or fewer features, optimizer=sdlbfgs_vr with a small "
            "optimizer.history_size, or optimizer=sgd."
        )


def _numbers_per_parameter(optimizer: dict[str, Any]) -> int:
    """Returns an upper estimate for a run: the weights, the method's state, and a copy of both for the checkpoint."""
    if "_target_" in optimizer:
        return _VECTORS_OF_CUSTOM
    name = optimizer["name"]
    pairs = HISTORY_SIZE if name == "sdlbfgs_auto" else int(optimizer.get("history_size", 0))
    return _VECTORS_OF_A_PAIR * pairs + _VECTORS_BESIDE_PAIRS.get(name, _USUAL_VECTORS_BESIDE_PAIRS)


def _runs_on_cpu(accelerator: str) -> bool:
    if accelerator == "auto":
        return not (CUDAAccelerator.is_available() or MPSAccelerator.is_available())
    return accelerator == "cpu"
