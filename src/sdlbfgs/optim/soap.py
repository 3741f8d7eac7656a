"""SOAP with a step size of its own finding, behind the interface of `torch.optim.AdamW`."""

import math
import warnings
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict
from statistics import median
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from sdlbfgs.optim.core.errors import is_not_finite
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.refusals import (
    check_count,
    check_not_negative,
    check_origin,
    check_shapes,
    named_shapes,
    refuse_maximize,
)
from sdlbfgs.optim.core.side_effects import without_autocast
from sdlbfgs.optim.first_order.stacks import Stacks
from sdlbfgs.optim.first_order.step_size import CLEAR_ECHO, StepSearch, decay

FORMAT_VERSION = 1
SEARCH_SHARE = 0.2  # of a run, past which another search on faint echoes would cost more steps than it is worth
USUAL_NORM_OF = 15  # gradients
SUSPICIOUS_FACTOR = 0.05  # a group's `lr` below it was probably meant as a step size


class AutoSOAP(Optimizer):
    """Adam in the eigenbasis of each layer's Kronecker factors (SOAP, Vyas et al. 2024), with no step size to tune.

    Args:
        params: Parameters, or parameter groups with their own `lr` and `weight_decay`.
        lr: None, to find the step size from the first gradients; a group's `lr` is then a factor on it, 1.0 at first.
            Or the step size, in AdamW's units.
        total_steps: The length of the run, over which the step size then decays. None leaves that to a scheduler.
        weight_decay: Decoupled, as AdamW's: each step shrinks the weights by this times the step size.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        total_steps: int | None = None,
        weight_decay: float = 0.0,
    ) -> None:
        if total_steps is not None:
            check_count("total_steps", total_steps)
        self._search = StepSearch() if lr is None else None
        self._stacks, self._steps = Stacks(), 0
        self._norms: list[float] = []  # of the search's last gradients
        defaults = {"lr": 1.0 if lr is None else lr, "total_steps": total_steps, "weight_decay": weight_decay}
        super().__init__(params, defaults)
        if self._search and 0 < (factor := self._greatest_lr()) < SUSPICIOUS_FACTOR:
            warnings.warn(
                f"With lr=None, a group's lr={factor:g} is a factor on the step size that AutoSOAP finds. "
                "If it is the step size, give an lr to the constructor too.",
                stacklevel=2,
            )

    @property
    def step_size(self) -> float:
        """In AdamW's units, before a group's factor and the decay. While the search lasts, it is the latest try."""
        return self._search.size if self._search else float(self.defaults["lr"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in ("lr", "weight_decay"):
            check_not_negative(name, param_group.get(name, self.defaults[name]))
        refuse_maximize(param_group)
        super().add_param_group(param_group)
        if any(map(_is_sharded, param_group["params"])):
            self.param_groups.pop()
            raise ValueError(
                "AutoSOAP needs each weight matrix whole, and these parameters are sharded. "
                "Use DistributedDataParallel in place of FSDP or tensor parallelism, or use AdamW."
            )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Takes one step from each parameter's `grad`. A closure is called once, first, and its result returned."""
        with torch.enable_grad():
            loss = closure() if closure else None
        tensors, groups = self._tensors(), [group for group in self.param_groups for _ in group["params"]]
        if not (live := [number for number, p in enumerate(tensors) if p.grad is not None and p.numel()]):
            return loss
        with torch.inference_mode(False), torch.no_grad(), without_autocast(tensors[live[0]].device):
            # One rank of several cannot skip a step for a loss that the others do not see.
            has_bad_loss = is_not_finite(loss) and not (dist.is_available() and dist.is_initialized())
            if not has_bad_loss and math.isfinite(norm := self._stacks.take_gradients(tensors, live)):
                self._move(tensors, groups, norm)
                return loss
        message = "Skipped a step whose loss or gradient is NaN or infinite. Check the batch and the loss."
        warnings.warn(message, NonFiniteWarning, stacklevel=3)
        return loss

    def _move(self, tensors: list[Tensor], groups: list[dict[str, Any]], norm: float) -> None:
        total_steps = self.param_groups[0]["total_steps"]
        if self._steps == total_steps:
            warnings.warn(
                f"AutoSOAP has taken its total_steps={total_steps:,}, and goes on with short steps. "
                "Raise total_steps to the length of the run.",
                stacklevel=4,
            )
        search, share = self._search, decay(self._steps, total_steps)
        self._steps += 1
        if search and search.is_on and norm:
            if self._has_overshot(search, norm, total_steps):  # this gradient is from beyond, so it makes no step
                self._stacks.undo_doubted_steps(tensors)
                return
            search.fit_to(share * self._greatest_lr())
        lrs = [share * (search.size if search else 1.0) * float(group["lr"]) for group in groups]
        self._stacks.step(tensors, lrs, [group["weight_decay"] for group in groups], bool(search and search.is_on))

    def _has_overshot(self, search: StepSearch, norm: float, total_steps: int | None) -> bool:
        """While the steps grow, all gradients count as equally long, so that one wild batch cannot mislead."""
        self._stacks.rescale_past(growth := norm / self._norms[-1] if self._norms else 1.0)
        self._norms = [*self._norms[1 - USUAL_NORM_OF :], norm]
        if (echo := self._stacks.echo(growth)) is None:
            return False
        if not search.judge(echo, self._stacks.weight_scale(self._tensors()), total_steps):
            if not search.doubted:
                self._stacks.trust_steps()
            return False
        if total_steps and self._steps > SEARCH_SHARE * total_steps and search.signal < CLEAR_ECHO:
            search.searches_left = 0
        if not search.is_on:
            self._stacks.rescale_past(median(self._norms) / norm)
        return True

    def state_dict(self) -> dict[str, Any]:
        # Beside torch's "state", not in it: loading that would cast the float32 statistics to half-precision weights.
        return super().state_dict() | self._own_state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in torch, the saved settings replace the constructor's. A state that is refused changes nothing."""
        check_origin(state_dict, "AutoSOAP", FORMAT_VERSION)
        check_shapes(named_shapes(self.param_groups, frozen_too=True), state_dict["shapes"])
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "engine"})
        self._restore(state_dict["engine"])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "saved": self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Serves deepcopy and pickle, and torch's `load_state_dict`, which passes no "saved"."""
        super().__setstate__({key: value for key, value in state.items() if key != "saved"})
        if "saved" in state:
            check_origin(state["saved"], "AutoSOAP", FORMAT_VERSION)
            self._restore(state["saved"]["engine"])

    def _own_state(self) -> dict[str, Any]:
        engine = {
            "stacks": self._stacks.state_dict(),
            "search": self._search and asdict(self._search),
            "norms": list(self._norms),
            "steps": self._steps,
            "lr": self.defaults["lr"],
        }
        shapes = [list(tensor.shape) for tensor in self._tensors()]
        return {"format_version": FORMAT_VERSION, "method": "AutoSOAP", "shapes": shapes, "engine": engine}

    def _restore(self, engine: dict[str, Any]) -> None:
        with torch.inference_mode(False):
            self._stacks = Stacks.from_state(self._tensors(), engine["stacks"])
        self._search = engine["search"] and StepSearch(**deepcopy(engine["search"]))
        self._norms, self._steps, self.defaults["lr"] = list(engine["norms"]), engine["steps"], engine["lr"]

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _greatest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.param_groups)


def _is_sharded(tensor: Tensor) -> bool:
    """By FSDP in either version, by tensor parallelism, or by DeepSpeed."""
    return any(hasattr(tensor, mark) for mark in ("device_mesh", "_is_flat_param", "_fsdp_flattened", "ds_id"))
