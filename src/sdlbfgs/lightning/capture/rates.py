"""Gives an optimizer its step sizes as tensors, since a graph would keep a Python number at its first value."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.optim import SGD, Adam, AdamW, Optimizer

from sdlbfgs.optim.paper.base import EngineOptimizer

# Only the fused kernels of torch's optimizers take a tensor for `lr` without reading it.
_FUSED = {"fused": True, "foreach": False}
_SETTINGS: dict[type, dict[str, Any]] = {
    SGD: _FUSED,
    Adam: _FUSED | {"capturable": True},
    AdamW: _FUSED | {"capturable": True},
}


def can_follow_rates(optimizer: Optimizer) -> bool:
    """Tells whether the optimizer's step reads nothing from the device, once its step sizes are tensors there."""
    return (
        isinstance(optimizer, EngineOptimizer) or type(optimizer) in _SETTINGS or hasattr(optimizer, "capturable_parts")
    )


def parts_of(optimizer: Optimizer) -> list[Optimizer]:
    """Returns the optimizers of which one is made, as the Muon baseline is of two."""
    return getattr(optimizer, "capturable_parts", [optimizer])


class Rates:
    """The step sizes of one optimizer's groups, in tensors that a graph can read."""

    def __init__(self, optimizer: Optimizer, device: torch.device) -> None:
        self._optimizer = optimizer
        self._parts = parts_of(optimizer)
        dtype = torch.float64 if isinstance(optimizer, EngineOptimizer) else torch.float32
        self._tensors = [torch.zeros((), dtype=dtype, device=device) for _ in optimizer.param_groups]
        self._values: list[float | None] = [None] * len(self._tensors)
        for part in self._parts:
            for state in part.state.values():
                if "step" in state:  # an Adam that is not fused counts on the CPU
                    state["step"] = state["step"].to(device)

    def refresh(self) -> None:
        """Copies the groups' present step sizes to the device, where they have changed."""
        for number, group in enumerate(self._optimizer.param_groups):
            if isinstance(group["lr"], torch.Tensor):
                self._tensors[number].copy_(group["lr"].reshape(()))
            elif group["lr"] != self._values[number]:
                self._tensors[number].fill_(group["lr"])
                self._values[number] = group["lr"]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Puts the tensors into the groups for one step, so that schedulers and checkpoints never see them."""
        groups = [group for each in (self._optimizer, *self._parts) for group in each.param_groups]
        before = [dict(group) for group in groups]
        for part in self._parts:
            for group in part.param_groups:
                group.update(_SETTINGS.get(type(part), {}))
        for group, tensor in zip(self._optimizer.param_groups, self._tensors, strict=True):
            group["lr"] = tensor
        try:
            yield
        finally:
            for group, settings in zip(groups, before, strict=True):
                group.update(settings)
