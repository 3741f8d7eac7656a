"""One step, as a function of the parameters, their groups and their state."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sdlbfgs.optim.autosoap import owners, whitening
from sdlbfgs.optim.autosoap.step_size import Control
from sdlbfgs.optim.core.flat import as_real, real_shape
from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.core.shards import Shards, local, sharded_like, share_of

BETAS = 0.95, 0.9
EPS = 1e-9  # as a share of the whole gradient's usual norm
USUAL_WEIGHT, LEAST_WEIGHT = 0.05, 0.01  # root mean squares
LEAST_SIGNAL = 0.2  # the length of a matrix's step where its gradients are all noise
MOMENTUM_SHARE, LEAST_MOMENTUM = 0.02, 0.85


def new_state(parameter: Tensor, finds_size: bool) -> dict[str, Any]:
    """But for what the owner of a sharded matrix holds."""
    weight, layout = as_real(local(parameter)), whitening.layout_of(real_shape(parameter))
    keys = ["momentum"] + ["path"] * finds_size + ["squares"] * (not layout)
    state = {key: sharded_like(weight.new_zeros(weight.shape, dtype=state_dtype(weight)), parameter) for key in keys}
    if layout and not owners.layout_if_owned(parameter):
        state |= whitening.new_state(layout, state["momentum"])
    return {"step": 0, "scale": 0.0 if finds_size and layout else 1.0, "mean_square": 0.0} | state


def state_dtype(weight: Tensor) -> torch.dtype:
    """Half-precision weights get their state in float32."""
    return torch.promote_types(weight.dtype, torch.float32).to_real()


class Part:
    """This rank's share of a parameter that has a gradient in this step."""

    def __init__(self, parameter: Tensor, group: dict[str, Any], state: dict[str, Any]) -> None:
        assert parameter.grad is not None
        self.parameter, self.group, self.state, self.weight = parameter, group, state, as_real(local(parameter))
        self.momentum, self.path = local(state["momentum"]), local(state.get("path"))
        gradient = parameter.grad if parameter.grad.layout == torch.strided else parameter.grad.to_dense()
        self.gradient = as_real(share_of(gradient, parameter)).to(self.momentum.dtype).contiguous()
        self.is_whitened = whitening.layout_of(real_shape(parameter)) is not None
        self.update = self.gradient  # then the momentum, and then the direction
        self.length = 1.0  # a factor on the direction
        self.norm = self.momentum_norm = self.path_slope = self.weight_norm = 0.0


def measure(parts: Sequence[Part], shards: Shards | None) -> float:
    """Reads all that the step needs to know from the device at once. Returns the gradient's norm."""
    unscaled, with_path = [p for p in parts if not p.state["scale"]], [p for p in parts if "path" in p.state]
    matrices = [part for part in parts if part.is_whitened]
    products = [(part, _dot(part.gradient, part.gradient)) for part in parts]
    products += [(part, _dot(part.momentum, part.momentum)) for part in matrices]
    products += [(part, _dot(part.gradient, part.path)) for part in with_path]
    products += [(part, part.weight.to(part.momentum.dtype).square().sum()) for part in unscaled]
    numbers = iter(_read(products, shards))
    for part in parts:
        part.norm = math.sqrt(next(numbers))
    for part in matrices:
        part.momentum_norm = math.sqrt(next(numbers))
    for part in with_path:
        part.path_slope = next(numbers)
    for part in unscaled:
        part.weight_norm = math.sqrt(next(numbers))
    return math.hypot(*(part.norm for part in parts))


def find_directions(parts: Sequence[Part], divisor: float, shards: Shards | None) -> None:
    jobs = {}
    for part in parts:
        part.state["step"] += 1
    for batch in _batches(parts):
        group, step = batch[0].group, batch[0].state["step"]
        beta1, beta2 = betas_at(step, group["betas"])
        eps = EPS if group["eps"] is None else max(group["eps"] / divisor, 1e-18)
        updates = torch._foreach_mul([part.gradient for part in batch], 1 / divisor)
        momenta = [part.momentum for part in batch]
        if not batch[0].is_whitened:
            # With less memory than the momentum's, the steps of a row that is no longer used would grow.
            squares, weight = [local(part.state["squares"]) for part in batch], _weight(max(beta1, beta2), step)
            torch._foreach_mul_(squares, 1 - weight)
            torch._foreach_addcmul_(squares, updates, updates, weight)
        torch._foreach_lerp_(momenta, updates, _weight(beta1, step))
        torch._foreach_lerp_(updates, momenta, beta1)  # Nesterov's form
        for part, update in zip(batch, updates, strict=True):
            part.update = update
        if batch[0].is_whitened:
            for part in batch:
                jobs[part.parameter] = whitening.Job(part.update, part.state, _weight(beta2, step), eps)
                _set_length(part, divisor, _weight(beta1, step))
        else:
            roots = torch._foreach_sqrt(squares)
            torch._foreach_add_(roots, eps)
            torch._foreach_div_(updates, roots)
    owners.whiten_(jobs, shards)


def _set_length(part: Part, divisor: float, weight: float) -> None:
    """A step is long where the gradients agree, and short where they are noise. With a given `lr`, it is Adam's."""
    state = part.state
    if not state["scale"]:
        root_mean_square = part.weight_norm / math.sqrt(real_shape(part.parameter).numel())
        state["scale"] = math.sqrt(max(root_mean_square, LEAST_WEIGHT) / USUAL_WEIGHT)
    signal = part.momentum_norm**2 / state["mean_square"] if state["mean_square"] else 1.0
    state["mean_square"] += weight * ((part.norm / divisor) ** 2 - state["mean_square"])
    part.length = state["scale"] * clamped(signal, LEAST_SIGNAL, 1.0) ** (1 if "path" in state else 0.5)


def move(parts: Sequence[Part], size: float) -> None:
    """Each group's step size is `size` times its `lr`."""
    for part in parts:
        if lr := size * float(part.group["lr"]):
            if part.group["weight_decay"]:
                part.weight.mul_(max(1 - lr * part.group["weight_decay"], 0))
            part.weight.sub_(part.update, alpha=lr * part.length)


def extend_path(parts: Sequence[Part], control: Control, divisor: float, shards: Shards | None) -> None:
    """The path holds the steps as they would be at a step size of 1, so that changes of the size play no part."""
    factors = [float(part.group["lr"]) / control.last_lr for part in parts]
    torch._foreach_mul_([part.path for part in parts], control.path_memory)
    for part, factor in zip(parts, factors, strict=True):
        part.path.add_(part.update, alpha=factor * part.length)
        if part.group["weight_decay"]:
            part.path.add_(part.weight, alpha=factor * part.group["weight_decay"])
    slopes = zip(parts, factors, _read([(p, _dot(p.gradient, p.update)) for p in parts], shards), strict=True)
    control.observe_step(sum(factor * part.length * slope for part, factor, slope in slopes) / divisor)


def betas_at(step: int, betas: Sequence[float]) -> tuple[float, float]:
    """By default, the momentum remembers a fixed share of the steps so far, since long runs gain from more."""
    beta1, beta2 = map(float, betas)
    if (beta1, beta2) == BETAS:
        return clamped(1 - 1 / (MOMENTUM_SHARE * step), LEAST_MOMENTUM, beta1), beta2
    return beta1, beta2


def _weight(beta: float, step: int) -> float:
    """Of the newest term in a running mean, with Adam's bias correction."""
    return (1 - beta) / (1 - beta**step)


def _batches(parts: Sequence[Part]) -> Iterable[list[Part]]:
    batches = defaultdict(list)
    for part in parts:
        like = part.momentum
        batches[id(part.group), part.state["step"], part.is_whitened, like.dtype, like.device].append(part)
    return batches.values()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.view(-1), b.view(-1))


def _read(terms: Sequence[tuple[Part, Tensor]], shards: Shards | None) -> list[float]:
    """The sum of each over its parameter's shards."""
    numbers = torch.stack([term.to(terms[0][1].device) for _, term in terms])
    if shards:
        numbers *= numbers.new_tensor([shards.is_first_copy(part.parameter) for part, _ in terms])
        dist.all_reduce(numbers, group=shards.group)
    return numbers.tolist()
