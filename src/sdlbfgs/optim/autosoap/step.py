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
LEAST_SIGNAL = 0.1  # the least length of a matrix's step, as late in a run whose gradients are all noise
MOMENTUM_SHARE, LEAST_MOMENTUM = 0.02, 0.85
SWINGING = 1 / 3  # of the signal that pure noise has. With less, the momentum grows, up to 1 - MOMENTUM_SHARE.


def new_state(parameter: Tensor, finds_size: bool) -> dict[str, Any]:
    """Creates a parameter's state. The rank that owns a sharded matrix adds its bases later."""
    weight, layout = as_real(local(parameter)), whitening.layout_of(real_shape(parameter))
    keys = ["momentum"] + ["path"] * finds_size + ["squares"] * (not layout)
    state = {key: sharded_like(weight.new_zeros(weight.shape, dtype=state_dtype(weight)), parameter) for key in keys}
    if layout and not owners.layout_if_owned(parameter):
        state |= whitening.new_state(layout, state["momentum"])
    return {"step": 0, "scale": 0.0 if finds_size and layout else 1.0, "mean_square": 0.0} | state


def state_dtype(weight: Tensor) -> torch.dtype:
    """Half-precision weights get their state in float32."""
    return torch.float64 if weight.dtype.to_real() == torch.float64 else torch.float32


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
        self.norm = self.momentum_norm = self.path_slope = self.weight_norm = 0.0


def measure(parts: Sequence[Part], shards: Shards | None) -> float:
    """Reads all that the step needs to know from the device at once. Returns the gradient's norm."""
    unscaled = [part for part in parts if not part.state["scale"]]
    with_path = [part for part in parts if "path" in part.state]
    matrices = [part for part in parts if part.is_whitened]
    products = [(part, part.gradient, part.gradient) for part in parts]
    products += [(part, part.momentum, part.momentum) for part in matrices]
    products += [(part, part.gradient, part.path) for part in with_path]
    products += [(part, weight := part.weight.to(part.momentum.dtype).contiguous(), weight) for part in unscaled]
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


def find_directions(parts: Sequence[Part], divisor: float, least_signal: float, shards: Shards | None) -> None:
    """Advances each part's momentum, and leaves its direction in `update`."""
    jobs = {}
    signal = _signal(parts)
    for part in parts:
        part.state["step"] += 1
    for batch in _batches(parts):
        group, step = batch[0].group, batch[0].state["step"]
        beta1, beta2 = betas_at(step, group["betas"], signal)
        momentum_weight = _weight(beta1, step)
        eps = EPS if group["eps"] is None else max(group["eps"] / divisor, 1e-18)
        updates = torch._foreach_mul([part.gradient for part in batch], 1 / divisor)
        momenta = [part.momentum for part in batch]
        if not batch[0].is_whitened:
            # With less memory than the momentum's, the steps of a row that is no longer used would grow.
            squares, weight = [local(part.state["squares"]) for part in batch], _weight(max(beta1, beta2), step)
            torch._foreach_mul_(squares, 1 - weight)
            torch._foreach_addcmul_(squares, updates, updates, weight)
        torch._foreach_lerp_(momenta, updates, momentum_weight)
        torch._foreach_lerp_(updates, momenta, beta1)  # Nesterov's form
        for part, update in zip(batch, updates, strict=True):
            part.update = update
        if batch[0].is_whitened:
            for part in batch:
                length = _length(part, divisor, momentum_weight, least_signal)
                jobs[part.parameter] = whitening.Job(part.update, part.state, _weight(beta2, step), eps, length)
        else:
            roots = torch._foreach_sqrt(squares)
            torch._foreach_add_(roots, eps)
            torch._foreach_div_(updates, roots)
    owners.whiten_(jobs, shards)


def _signal(parts: Sequence[Part]) -> float:
    """Returns the matrices' squared momentum over their mean squared gradient, which is 1 if all gradients agree."""
    mean_square = sum(part.state["mean_square"] for part in parts if part.is_whitened)
    return sum(part.momentum_norm**2 for part in parts) / mean_square if mean_square else 1.0


def _length(part: Part, divisor: float, weight: float, least_signal: float) -> float:
    """Returns a matrix's length of step: long where its gradients agree, and short where they are noise."""
    state = part.state
    if not state["scale"]:
        root_mean_square = part.weight_norm / math.sqrt(real_shape(part.parameter).numel())
        state["scale"] = math.sqrt(max(root_mean_square, LEAST_WEIGHT) / USUAL_WEIGHT)
    signal = min(_signal([part]), 1.0)
    state["mean_square"] += weight * ((part.norm / divisor) ** 2 - state["mean_square"])
    if "path" not in state:  # a given `lr` is in Adam's units, and this is the length of Adam's step
        return state["scale"] * math.sqrt(signal)
    # The momentum's weight is high early on, and so keeps the steps of a short run long.
    return state["scale"] * max(signal, 1.4 * weight, least_signal)


def move(parts: Sequence[Part], size: float) -> None:
    """Moves the weights. Each group's step size is `size` times its `lr`."""
    for batch in _batches(parts):
        group = batch[0].group
        if lr := size * float(group["lr"]):
            weights = [part.weight for part in batch]
            if group["weight_decay"]:
                torch._foreach_mul_(weights, max(1 - lr * group["weight_decay"], 0))
            torch._foreach_add_(weights, [part.update for part in batch], alpha=-lr)


def extend_path(parts: Sequence[Part], control: Control, divisor: float, shards: Shards | None) -> None:
    """Adds the step to the path as it would be at a step size of 1, so that changes of the size play no part."""
    for batch in _batches(parts):
        group = batch[0].group
        factor = float(group["lr"]) / control.last_lr
        paths = [part.path for part in batch]
        torch._foreach_mul_(paths, control.path_memory)
        torch._foreach_add_(paths, [part.update for part in batch], alpha=factor)
        if group["weight_decay"]:
            torch._foreach_add_(paths, [part.weight for part in batch], alpha=factor * group["weight_decay"])
    slopes = _read([(part, part.gradient, part.update) for part in parts], shards)
    own = [slope * float(part.group["lr"]) / control.last_lr for part, slope in zip(parts, slopes, strict=True)]
    control.observe_step(sum(own) / divisor)


def betas_at(step: int, betas: Sequence[float], signal: float) -> tuple[float, float]:
    """Returns the betas. By default the momentum remembers a fixed share of the steps, since long runs gain from more.

    Pure noise leaves a signal of half the newest gradient's weight. With far less, the gradients swing to and fro, as
    where a loss has little noise, and more momentum calms them.
    """
    beta1, beta2 = map(float, betas)
    if (beta1, beta2) != BETAS:
        return beta1, beta2
    weight = 1 - clamped(1 - 1 / (MOMENTUM_SHARE * step), LEAST_MOMENTUM, beta1)
    return 1 - clamped(math.sqrt(2 * weight * signal / SWINGING), MOMENTUM_SHARE, weight), beta2


def _weight(beta: float, step: int) -> float:
    """Returns the weight of the newest term in a running mean, with Adam's bias correction."""
    return (1 - beta) / (1 - beta**step)


def _batches(parts: Sequence[Part]) -> Iterable[list[Part]]:
    batches = defaultdict(list)
    for part in parts:
        like = part.momentum
        batches[id(part.group), part.state["step"], part.is_whitened, like.dtype, like.device].append(part)
    return batches.values()


def _read(products: Sequence[tuple[Part, Tensor, Tensor]], shards: Shards | None) -> list[float]:
    """Returns the inner product of each pair of tensors, summed over its parameter's shards."""
    order: list[int] = []
    terms = []
    for stack in whitening.stacks([a for _, a, _ in products]):
        left = [products[k][1] for k in stack]
        right = [products[k][2] for k in stack]
        if len(stack) == 1:
            terms.append(torch.dot(left[0].view(-1), right[0].view(-1)).view(1))
        else:
            terms.append(torch.stack(left).mul_(torch.stack(right)).view(len(stack), -1).sum(dim=1))
        order += stack
    numbers = torch.cat([term.to(terms[0].device) for term in terms])
    if shards:  # whose shapes, and so whose stacks, differ between the ranks
        numbers = numbers[sorted(range(len(order)), key=order.__getitem__)]
        numbers *= numbers.new_tensor([shards.is_first_copy(part.parameter) for part, _, _ in products])
        dist.all_reduce(numbers, group=shards.group)
        return numbers.tolist()
    return [number for _, number in sorted(zip(order, numbers.tolist(), strict=True))]
