"""Says why a step cannot be captured, where a replay would fail or would silently do something else."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule
from torchmetrics import Metric

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.capture.rates import can_follow_rates
from sdlbfgs.lightning.objective import Objective
from sdlbfgs.lightning.quiet import Quiet
from sdlbfgs.optim.broyden import SSBroyden
from sdlbfgs.optim.core.side_effects import RandomState, device_module

_HOOKS_WITHIN_A_STEP = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")


class CannotCapture(UserError):
    """Says that capturing was asked for, and why it cannot be done."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The step cannot be replayed as a CUDA graph, since {reason}. "
            "Set trainer.capture=false, or capture=False on the module."
        )


def searches(optimizer: torch.optim.Optimizer) -> bool:
    """Tells whether the optimizer has a line search, so that only its closure can be a graph."""
    return isinstance(optimizer, torch.optim.LBFGS | SSBroyden)


def obstacle_to_capture(objective: Objective, optimizer: torch.optim.Optimizer) -> str | None:
    """Returns the reason that can be known before a step, or None if there is none."""
    module = objective.module
    if not hasattr(device_module(module.device), "CUDAGraph"):
        return f"the device {module.device.type} has no such graphs"
    if objective.ranks.size > 1:
        return "the ranks add up their counts in each call of the closure"
    if objective.trainer.scaler:
        return "16-mixed precision checks each gradient for overflow"
    if not (searches(optimizer) or can_follow_rates(optimizer)):
        return f"{type(optimizer).__name__} reads numbers from the device, or may do so"
    owners = [(module, LightningModule), *((callback, Callback) for callback in objective.trainer.callbacks)]
    for owner, base in owners:
        for hook in _HOOKS_WITHIN_A_STEP:
            is_overridden = getattr(type(owner), hook) is not getattr(base, hook)
            if is_overridden and not getattr(owner, "may_be_replayed", False):
                return f"a replay would not call {type(owner).__name__}.{hook}"
    return None


@contextmanager
def refusing_side_effects(objective: Objective) -> Iterator[None]:
    """Surrounds a step that runs as usual, and raises if it does what a replay would not do again."""
    module = objective.module
    metrics = [each for each in module.modules() if isinstance(each, Metric)]
    quiet = Quiet(module, objective.trainer.callbacks)
    host_state = _host_random_state()
    device_state = RandomState(module.device).states[-1]
    calls_before = objective.calls
    with quiet:
        updates = [metric.update_count for metric in metrics]
        yield
        if quiet.names or updates != [metric.update_count for metric in metrics]:
            raise CannotCapture("the loss logs values or updates a metric")
    if host_state != _host_random_state():
        raise CannotCapture("the loss draws random numbers on the CPU")
    if objective.calls > calls_before + 1 and not torch.equal(device_state, RandomState(module.device).states[-1]):
        raise CannotCapture("the loss draws random numbers, as dropout does, and a step's calls must draw the same")


def _host_random_state() -> tuple[Any, ...]:
    _, keys, *rest = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), np.asarray(keys).tobytes(), rest, random.getstate()
