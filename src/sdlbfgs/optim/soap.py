"""Defines `AutoSOAP`, which is SOAP with a step size that it finds itself, behind the interface of AdamW."""

import math
import warnings
from collections import defaultdict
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
    """An optimizer that takes the place of `torch.optim.AdamW`, and has no step size to tune.

    It whitens each matrix's momentum U in the eigenbasis of that layer's Kronecker factor:

    ```text
    Q = the eigenvectors of the running mean of U U'
    V = the running mean of (Q'U)^2
    direction = Q (Q'U / sqrt(V))
    ```

    A few of Muon's iterations then flatten what is left of a wide matrix's spectrum. The step size grows while the loss
    of new batches still falls along the last steps.

    Args:
        params: The parameters, or parameter groups with their own `lr`, `weight_decay`, `betas` and `eps`.
        lr: The step size, in AdamW's units. With `None`, the optimizer finds the step size from the gradients, and a
            group's `lr` is a factor on it, 1.0 at first.
        total_steps: The length of the run, over which the step size then decays. `None` leaves that to a scheduler.
        weight_decay: The decoupled weight decay, as in AdamW. Each step shrinks the weights by this times the step
            size.
        betas: The decay rates of the momentum and of its squares, as in AdamW. By default the first rises from about
            0.85 to 0.95 over 1,000 steps, or to 0.98 where the loss has little noise, and the second is 0.9.
        eps: The term that is added to the denominator, as in AdamW. With `None`, it follows the scale of the gradients.
        foreach: It has no effect, and is accepted so that a line written for AdamW can stay as it is.
        fused: It has no effect either.

    Examples:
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
        Jordan et al., Muon: An optimizer for hidden layers in neural networks (2024).
    """

    _method = "AutoSOAP"
    # In a user's loop, weights that are clamped after each step look just like weights that have far to go.
    _is_guarded = False
    _known_shards: Shards | None = None
    _last_descent: tuple[Tensor, float] | None = None  # still on the device, with the divisor of its gradient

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
        greatest = self._greatest_lr()
        if lr is None and 0 < greatest < LEAST_FACTOR:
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
        peak_factor = control.peak_lr if control.peak_lr > LEAST_FACTOR else 1.0
        return (control.size or FIRST_SIZE) / peak_factor

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a group of parameters.

        Args:
            param_group: A dict with the `params`, and with any of `lr`, `weight_decay`, `betas` and `eps`.
        """
        settings = self.defaults | param_group
        check_not_negative("lr", settings["lr"])
        check_not_negative("weight_decay", settings["weight_decay"])
        if settings["eps"] is not None:
            check_not_negative("eps", settings["eps"])
        check_betas(settings["betas"])
        refuse_maximize(param_group)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step from each parameter's `grad`.

        Args:
            closure: An optional function that computes the gradients. It is called once, before the step.

        Returns:
            What the closure returned, or `None` if there is no closure.
        """
        return self._uncompiled_step(closure)

    # The decorator is not on `step`, since torch 2.6 compiles a bound method that has it as a function without `self`.
    @torch.compiler.disable
    def _uncompiled_step(self, closure: Callable[[], Any] | None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        first = next(filter(_has_gradient, self._tensors()), None)
        if first is None:
            return loss
        with torch.inference_mode(False), torch.no_grad(), without_autocast(first.device):
            control = self._control()
            shards = self._shards()
            self._prepare_state(control)
            if shards:
                owners.assign(self.state, shards)
            parts = self._parts()
            norm = self._measure(parts, shards, control, loss)
            if not math.isfinite(norm):
                message = "Skipped a step whose loss or gradient is NaN or infinite. Check the batch and the loss."
                warnings.warn(message, NonFiniteWarning, stacklevel=5)
            elif norm or self._greatest_lr():  # torch's checkpoints create the state by a step with both at zero
                warn_at_the_end(self._method, control.steps, self.param_groups[0]["total_steps"])
                self._move(parts, norm, control, shards)
            self._keep(control)
        return loss

    def _measure(self, parts: list[Part], shards: Shards | None, control: Control, loss: Any) -> float:
        """Makes the step's only read from the device. Returns the gradient's norm, or NaN if the loss is not finite."""
        # One rank of several cannot skip a step for a loss that the others do not see.
        judged = None if dist.is_available() and dist.is_initialized() else loss
        others = {"descent": self._last_descent[0]} if self._last_descent else {}
        if isinstance(judged, Tensor) and judged.numel() == 1:
            others["is_finite"] = judged.isfinite()
        norm, values = step.measure(parts, shards, list(others.values()))
        read = dict(zip(others, values, strict=True))
        self._settle(control, read.get("descent"))
        return norm if read.get("is_finite", "is_finite" in read or not is_not_finite(judged)) else math.nan

    def _settle(self, control: Control, descent: float | None = None) -> None:
        """Tells the control of the last step's descent, which it reads from the device unless it is given."""
        if self._last_descent:
            on_device, divisor = self._last_descent
            self._last_descent = None
            if control.steps:  # or the state has been cleared since
                control.observe_step((on_device.item() if descent is None else descent) / divisor)

    def _keep(self, control: Control) -> None:
        for state in self._states():
            state.update(vars(control))

    def state_dict(self) -> dict[str, Any]:
        """Returns a copy of the state, which later steps leave as it is."""
        self._settle(control := self._control())
        self._keep(control)
        return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        """Returns what a pickle holds. Each view of a stack is copied, or it would bring the whole stack along."""
        self._settle(control := self._control())
        self._keep(control)
        apart = {
            tensor: {key: _unstacked(value) for key, value in state.items()} for tensor, state in self.state.items()
        }
        return super().__getstate__() | {"state": defaultdict(dict, apart)}

    def _parts(self) -> list[Part]:
        """Returns this rank's share of each parameter that has a gradient."""
        return [
            Part(tensor, group, self.state[tensor])
            for group in self.param_groups
            for tensor in group["params"]
            if _has_gradient(tensor)
        ]

    def _move(self, parts: list[Part], norm: float, control: Control, shards: Shards | None) -> None:
        """Updates the step size from a gradient with this norm, and moves the weights."""
        total_steps = self.param_groups[0]["total_steps"]
        finds_size = self._finds_size()
        layers = step.layers_of(parts)
        if self._is_guarded:  # its caller undoes long steps, so it needs no lower ceiling
            layers = layers._replace(wide_share=0)
        peak_norm = control.peak_norm
        divisor = control.observe_norm(norm)
        size = decay(control.steps, total_steps) * control.fading
        if finds_size:
            size /= control.observe_lr(self._greatest_lr())
            if not control.size:
                control.begin(sum(real_shape(part.parameter).numel() for part in parts))
            if control.last_lr:
                decays = total_steps is not None or control.last_lr < control.peak_lr
                path_slope = sum(part.path_slope for part in parts) / divisor
                ceiling = layers.ceiling(total_steps)
                if not self._is_guarded:
                    control.observe_rise(peak_norm, ceiling)
                control.steer(path_slope, size * control.last_lr, decays, self._is_guarded, ceiling)
            size *= control.size
        control.steps += 1
        step.find_directions(parts, divisor, layers, shards)
        if finds_size and control.last_lr:
            self._last_descent = step.extend_path(parts, control, layers.path_memory(control.steps), shards), divisor
        step.move(parts, size)

    def _finds_size(self) -> bool:
        return self.param_groups[0]["given_lr"] is None

    def _states(self) -> list[dict[str, Any]]:
        """Returns the state of each parameter that has one."""
        return [state for state in map(self.state.get, self._tensors()) if state]

    def _control(self) -> Control:
        """Returns the numbers that all parameters share. Each state has a copy, so that any can be dropped."""
        newest = max(self._states(), key=lambda state: state["steps"], default=None)
        if newest is None:
            return Control()
        return Control(*(newest[field.name] for field in fields(Control)))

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
            is_trained = tensor.requires_grad or tensor.grad is not None
            if not is_trained or is_lazy(tensor):
                continue
            state = self.state[tensor]
            if not state or state["momentum"].shape != real_shape(tensor):
                refuse_flattened([tensor])  # the model may have been wrapped since the constructor checked this
                state.clear()
                state.update(step.new_state(tensor, self._finds_size()), **vars(control))
            elif state["momentum"].dtype != step.state_dtype(tensor) or state["momentum"].device != tensor.device:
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
        fitted = {tensor: _fitted(owners.without_owner(saved), tensor) for tensor, saved in state.items()}
        return extended(groups, self.param_groups), fitted

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores the state, and sets the defaults so that a group added later treats `lr` as the loaded ones do."""
        super().__setstate__(state)
        self._last_descent = None
        given = self.param_groups[0]["given_lr"]
        self.defaults = {"betas": step.BETAS, "eps": None} | self.defaults
        self.defaults |= {"given_lr": given, "lr": 1.0 if given is None else given}


class GuardedSOAP(AutoSOAP):
    """The internal `AutoSOAP` of `minimize`, which takes bolder steps.

    Its caller must use batches that are not tiny, move the weights in no other way, and undo steps that were too long.
    """

    _is_guarded = True


def _unstacked(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value._base is not None else value


def _has_gradient(tensor: Tensor) -> bool:
    return tensor.grad is not None and tensor.numel() > 0


def _fitted(state: dict[str, Any], tensor: Tensor) -> dict[str, Any]:
    """Returns a copy of the state on the parameter's device, in its precision, and sharded as it is."""
    layout = whitening.layout_of(real_shape(tensor))
    fitted = dict(state)
    for key, value in state.items():
        if not isinstance(value, Tensor):
            continue
        if layout and key in layout.state_shapes:
            if not is_sharded(tensor):  # for a sharded matrix, the next step gathers it on the owner
                value = whole(value)
            fitted[key] = value.to(tensor.device, step.state_dtype(tensor), copy=True)
        else:
            share = share_of(value, tensor).to(tensor.device, step.state_dtype(tensor), copy=True)
            fitted[key] = sharded_like(share.contiguous(), tensor)
    return fitted
