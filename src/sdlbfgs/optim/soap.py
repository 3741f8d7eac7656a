"""SOAP with a step size of its own finding, behind the interface of `torch.optim.AdamW`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.autosoap import owners, step, whitening
from sdlbfgs.optim.autosoap.migration import from_format_1
from sdlbfgs.optim.autosoap.step import Part
from sdlbfgs.optim.autosoap.step_size import FIRST_SIZE, LEAST_FACTOR, Control
from sdlbfgs.optim.core.decay import decay, extended, warn_at_the_end
from sdlbfgs.optim.core.errors import is_not_finite
from sdlbfgs.optim.core.flat import real_shape
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.refusals import (
    check_betas,
    check_count,
    check_not_negative,
    check_shapes,
    named_shapes,
    refuse_maximize,
)
from sdlbfgs.optim.core.saving import State, VersionedOptimizer
from sdlbfgs.optim.core.shards import Shards, is_sharded, refuse_flattened, sharded_like, share_of, whole
from sdlbfgs.optim.core.side_effects import without_autocast


class AutoSOAP(VersionedOptimizer):
    """Momentum, whitened in the eigenbasis of each layer's Kronecker factor, with no step size to tune.

    A matrix with momentum U moves along `Q (Q'U / sqrt(V))`, where Q has the eigenvectors of the running mean of UU',
    and V is the running mean of (Q'U)^2. The step size grows while new batches still fall along the last steps.

    Args:
        params: Parameters, or parameter groups with their own `lr`, `weight_decay`, `betas` and `eps`.
        lr: None, to find the step size from the gradients; a group's `lr` is then a factor on it, 1.0 at first.
            Or the step size, in AdamW's units.
        total_steps: The length of the run, over which the step size then decays. None leaves that to a scheduler.
        weight_decay: Decoupled, as AdamW's: each step shrinks the weights by this times the step size.
        betas: The decay rates of the momentum and of its squares, as in AdamW. By default the first rises from 0.85
            to 0.95 over 1,000 steps, or to 0.98 where the loss has little noise, and the second is 0.9.
        eps: Added to the denominator, as AdamW's. None follows the scale of the gradients.
        foreach: Has no effect. It is accepted so that a line written for AdamW can stay as it is.
        fused: The same.

    Example:
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = AutoSOAP([x], total_steps=300)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (x - 1).square().sum().backward()
        ...     optimizer.step()
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam (arXiv:2409.11321).
    """

    _method = "AutoSOAP"
    _is_guarded = False  # whether the caller alone moves the weights, and takes back steps that were too long
    _least_signal = step.LEAST_SIGNAL
    _known_shards: Shards | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        total_steps: int | None = None,
        weight_decay: float = 0.0,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        if total_steps is not None:
            check_count("total_steps", total_steps)
        if lr is not None:
            check_not_negative("lr", lr)
        defaults = {
            "lr": 1.0 if lr is None else lr,
            "given_lr": None if lr is None else float(lr),
            "total_steps": total_steps,
            "weight_decay": weight_decay,
            "betas": step.BETAS if betas is None else betas,
            "eps": eps,
        }
        super().__init__(params, defaults)
        if lr is None and 0 < (greatest := self._greatest_lr()) < LEAST_FACTOR:
            warnings.warn(
                f"With lr=None, a group's lr={greatest:g} is a factor on the step size that AutoSOAP finds, which "
                "makes up for it. If it is the step size, give an lr to the constructor too.",
                stacklevel=2,
            )

    @property
    def step_size(self) -> float:
        """The step size in AdamW's units, before a group's factor and the decay."""
        if (given := self.param_groups[0]["given_lr"]) is not None:
            return given
        control = self._control()
        return (control.size or FIRST_SIZE) / (control.peak_lr if control.peak_lr > LEAST_FACTOR else 1.0)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = self.defaults | param_group
        for name in ("lr", "weight_decay", "eps"):
            if name != "eps" or settings[name] is not None:
                check_not_negative(name, settings[name])
        check_betas(settings["betas"])
        refuse_maximize(param_group)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step from each parameter's `grad`. A closure is called once, first, and its result returned."""
        return self._uncompiled_step(closure)

    # The decorator is not on `step`, since torch 2.6 compiles a bound method that has it as a function without `self`.
    @torch.compiler.disable
    def _uncompiled_step(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        live = [(p, group) for group in self.param_groups for p in group["params"] if p.grad is not None and p.numel()]
        if not live:
            return loss
        with torch.inference_mode(False), torch.no_grad(), without_autocast(live[0][0].device):
            # One rank of several cannot skip a step for a loss that the others do not see.
            has_bad_loss = is_not_finite(loss) and not (dist.is_available() and dist.is_initialized())
            control, shards = self._control(), self._shards()
            self._prepare_state(control)
            if shards:
                owners.assign(self.state, shards)
            parts = [Part(tensor, group, self.state[tensor]) for tensor, group in live]
            if has_bad_loss or not math.isfinite(norm := step.measure(parts, shards)):
                message = "Skipped a step whose loss or gradient is NaN or infinite. Check the batch and the loss."
                warnings.warn(message, NonFiniteWarning, stacklevel=5)
            elif norm or self._greatest_lr():  # torch's checkpoints make the state by a step with neither
                warn_at_the_end(self._method, control.steps, self.param_groups[0]["total_steps"])
                self._move(parts, norm, control, shards)
                for state in filter(None, map(self.state.get, self._tensors())):
                    state.update(vars(control))
        return loss

    def _move(self, parts: list[Part], norm: float, control: Control, shards: Shards | None) -> None:
        total_steps, finds_size = self.param_groups[0]["total_steps"], self.param_groups[0]["given_lr"] is None
        divisor = control.observe_norm(norm)
        size = decay(control.steps, total_steps) * control.fading
        if finds_size:
            size /= control.observe_lr(self._greatest_lr())
            if not control.size:
                control.begin(sum(real_shape(part.parameter).numel() for part in parts))
            if control.last_lr:
                decays = total_steps is not None or control.last_lr < control.peak_lr
                path_slope = sum(part.path_slope for part in parts) / divisor
                control.steer(path_slope, size * control.last_lr, decays, self._is_guarded)
            size *= control.size
        control.steps += 1
        step.find_directions(parts, divisor, self._least_signal, shards)
        if finds_size and control.last_lr:
            step.extend_path(parts, control, divisor, shards)
        step.move(parts, size)

    def _control(self) -> Control:
        """Each parameter has a copy, so that any of them can be dropped."""
        states = filter(None, map(self.state.get, self._tensors()))
        newest = max(states, key=lambda state: state["steps"], default=None)
        return Control(*(newest[field.name] for field in fields(Control))) if newest else Control()

    def _shards(self) -> Shards | None:
        tensors = [tensor for tensor in self._tensors() if not is_lazy(tensor)]
        if not any(map(is_sharded, tensors)):
            return None
        if not (self._known_shards and self._known_shards.are_of(tensors)):
            self._known_shards = Shards(tensors)
        return self._known_shards

    def _prepare_state(self, control: Control) -> None:
        """Gives each parameter a state that fits it.

        Those that have had no gradient yet get one too, since a distributed checkpoint asks for them all.
        """
        for tensor in self._tensors():
            if (tensor.requires_grad or tensor.grad is not None) and not is_lazy(tensor):
                state = self.state[tensor]
                if not state or state["momentum"].shape != real_shape(tensor):
                    refuse_flattened([tensor])  # again, for a model that was wrapped after the constructor
                    state.clear()
                    state.update(step.new_state(tensor, self.param_groups[0]["given_lr"] is None), **vars(control))
                elif (state["momentum"].dtype, state["momentum"].device) != (step.state_dtype(tensor), tensor.device):
                    state.update(_fitted(state, tensor))

    def _greatest_lr(self) -> float:
        return max(float(group["lr"]) for group in self.param_groups)

    def _copied(self, state: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
        copies = super()._copied(state)
        if shards := self._shards():
            owners.spread(self._tensors(), copies, shards)
        return copies

    def _migrated(self, saved: dict[str, Any]) -> tuple[list[dict[str, Any]], State]:
        check_shapes(named_shapes(self.param_groups, frozen_too=True), saved["shapes"])
        return from_format_1(saved, self._tensors())

    def _adopted(self, groups: list[dict[str, Any]], state: State) -> tuple[list[dict[str, Any]], State]:
        return extended(groups, self.param_groups), {
            tensor: _fitted(owners.unowned(saved), tensor) for tensor, saved in state.items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Groups that are added after a load are of the loaded kind."""
        super().__setstate__(state)
        given = self.param_groups[0]["given_lr"]
        self.defaults = {"betas": step.BETAS, "eps": None} | self.defaults
        self.defaults |= {"given_lr": given, "lr": 1.0 if given is None else given}


def _fitted(state: dict[str, Any], tensor: Tensor) -> dict[str, Any]:
    """A copy on the parameter's device, in its precision, and sharded as it is."""
    layout, fitted = whitening.layout_of(real_shape(tensor)), dict(state)
    for key, value in state.items():
        if not isinstance(value, Tensor):
            continue
        if layout and key in layout.state_shapes:
            value = value if is_sharded(tensor) else whole(value)  # until it has an owner
            fitted[key] = value.to(tensor.device, step.state_dtype(tensor), copy=True)
        else:
            share = share_of(value, tensor).to(tensor.device, step.state_dtype(tensor), copy=True)
            fitted[key] = sharded_like(share.contiguous(), tensor)
    return fitted
