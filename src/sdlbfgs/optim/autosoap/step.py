"""Takes one step of `AutoSOAP`, as a function of the parameters, their groups and their state.

A matrix's "signal" is its squared momentum over its mean squared gradient. That is 1 if all its gradients agree, and
small if they are noise. The "path" is a fading sum of the last steps, from which `step_size.py` steers their size.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sdlbfgs.optim.autosoap import owners, scales, whitening
from sdlbfgs.optim.autosoap.step_size import Control, Layers
from sdlbfgs.optim.core.flat import as_real, real_shape
from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.core.shards import Shards, local, sharded_like, share_of

BETAS = 0.95, 0.9
EPS = 1e-9  # as a share of the whole gradient's usual norm
LEAST_EPS = 1e-18  # its square is still above zero in float32
LEAST_NORM = 1e-15  # a gradient with a smaller norm is measured again, magnified, since its squares may underflow
MAGNIFIER = 2.0**60
EARLY_LENGTH = 0.21  # the least length of a matrix's step, until its momentum remembers more steps than at first
LEAST_LENGTH = 0.1  # the least one after that, as late in a run whose gradients are all noise
MOMENTUM_SHARE = 0.02  # the default momentum remembers this share of the steps so far
LEAST_MOMENTUM = 0.85
NARROW, WIDE = 96, 256  # between these short sides, a layer counts more and more as wide
WIDE_MOMENTUM = 0.78  # takes its place for wide layers that began at random
SWINGING = 1 / 3  # below this share of the signal that pure noise has, the momentum grows, up to 1 - MOMENTUM_SHARE


def new_state(parameter: Tensor, finds_size: bool) -> dict[str, Any]:
    """Creates a parameter's state. The rank that owns a sharded matrix adds its bases later."""
    weight = as_real(local(parameter))
    layout = whitening.layout_of(real_shape(parameter))
    # A scale of 0 asks the first step to set it from the size of the weights.
    state: dict[str, Any] = {"step": 0, "scale": 0.0 if finds_size and layout else 1.0, "mean_square": 0.0}
    keys = ["momentum"]
    if finds_size:
        keys.append("path")
    if not layout:
        keys.append("squares")
    for key in keys:
        state[key] = sharded_like(weight.new_zeros(weight.shape, dtype=state_dtype(weight)), parameter)
    if layout and not owners.layout_if_owned(parameter):
        state |= whitening.new_state(layout, state["momentum"])
    return state


def state_dtype(weight: Tensor) -> torch.dtype:
    """Returns the dtype of a weight's state. Half-precision weights get their state in float32."""
    return torch.float64 if weight.dtype.to_real() == torch.float64 else torch.float32


class Part:
    """This rank's share of a parameter that has a gradient in this step."""

    def __init__(self, parameter: Tensor, group: dict[str, Any], state: dict[str, Any]) -> None:
        assert parameter.grad is not None
        self.parameter = parameter
        self.group = group
        self.state = state
        self.weight = as_real(local(parameter))
        self.momentum = local(state["momentum"])
        self.path = local(state.get("path"))
        gradient = parameter.grad if parameter.grad.layout == torch.strided else parameter.grad.to_dense()
        self.gradient = as_real(share_of(gradient, parameter)).to(self.momentum.dtype).contiguous()
        self.is_whitened = whitening.layout_of(real_shape(parameter)) is not None
        self.update = self.gradient  # `find_directions` replaces it by the direction
        # `measure` sets these, over all the shards.
        self.gradient_norm = 0.0
        self.momentum_norm = 0.0
        self.path_slope = 0.0


def measure(parts: Sequence[Part], shards: Shards | None, others: Sequence[Tensor]) -> tuple[float, list[float]]:
    """Reads all that the step needs to know from the device at once. Returns the gradient's norm, and the `others`."""
    with_path = [part for part in parts if "path" in part.state]
    matrices = [part for part in parts if part.is_whitened]
    products = [(part, part.gradient, part.gradient) for part in parts]
    products += [(part, part.momentum, part.momentum) for part in matrices]
    products += [(part, part.gradient, part.path) for part in with_path]
    totals, places = _inner_products(products, shards)
    read = torch.cat([totals, *(each.detach().to(totals).reshape(1) for each in others)]).tolist()
    numbers = (read[place] for place in places)
    for part in parts:
        part.gradient_norm = math.sqrt(next(numbers))
    for part in matrices:
        part.momentum_norm = math.sqrt(next(numbers))
    for part in with_path:
        part.path_slope = next(numbers)
    if _norm(parts) < LEAST_NORM:
        magnified = torch._foreach_mul([part.gradient for part in parts], MAGNIFIER)
        totals, places = _inner_products(list(zip(parts, magnified, magnified, strict=True)), shards)
        for part, square in zip(parts, map(totals.tolist().__getitem__, places), strict=True):
            part.gradient_norm = math.sqrt(square) / MAGNIFIER
    return _norm(parts), read[len(products) :]


def _norm(parts: Sequence[Part]) -> float:
    return math.hypot(*(part.gradient_norm for part in parts))


def layers_of(parts: Sequence[Part]) -> Layers:
    """Describes the matrices, each by its share of their weights. One that is new gets its scale first."""
    matrices = [(part, layout) for part in parts if (layout := whitening.layout_of(real_shape(part.parameter)))]
    new = [part for part, _ in matrices if not part.state["scale"]]
    scales.set_scales([part.parameter for part in new], [part.state for part in new])
    total = sum(layout.short * layout.long for _, layout in matrices)
    width = wide_share = 0.0
    for part, layout in matrices:
        share = layout.short * layout.long / total
        width += share * layout.short
        if not scales.is_pretrained(part.state):
            wide_share += share * clamped(math.log(layout.short / NARROW) / math.log(WIDE / NARROW), 0, 1)
    return Layers(width, wide_share)


def find_directions(parts: Sequence[Part], divisor: float, layers: Layers, shards: Shards | None) -> None:
    """Advances each part's momentum, and leaves its direction in `update`."""
    tasks = {}
    least_momentum = LEAST_MOMENTUM + layers.wide_share * (WIDE_MOMENTUM - LEAST_MOMENTUM)
    signal = _signal(parts)
    for part in parts:
        part.state["step"] += 1
    for alike in _alike(parts):
        group = alike[0].group
        step = alike[0].state["step"]
        is_whitened = alike[0].is_whitened
        beta1, beta2 = _betas_at(step, group["betas"], signal, least_momentum)
        momentum_weight = _newest_weight(beta1, step)
        eps = EPS if group["eps"] is None else max(group["eps"] / divisor, LEAST_EPS)
        updates = torch._foreach_mul([part.gradient for part in alike], 1 / divisor)
        momenta = [part.momentum for part in alike]
        if not is_whitened:
            squares = [local(part.state["squares"]) for part in alike]
            # With less memory than the momentum's, the steps of a row that is no longer used would grow.
            squares_weight = _newest_weight(max(beta1, beta2), step)
            torch._foreach_mul_(squares, 1 - squares_weight)
            torch._foreach_addcmul_(squares, updates, updates, squares_weight)
        torch._foreach_lerp_(momenta, updates, momentum_weight)
        torch._foreach_lerp_(updates, momenta, beta1)  # Nesterov's form
        for part, update in zip(alike, updates, strict=True):
            part.update = update
        if is_whitened:
            squares_weight = _newest_weight(beta2, step)
            # The momentum's weight is high early on, and so keeps the steps of a short run long.
            least_length = max(EARLY_LENGTH * momentum_weight / (1 - least_momentum), LEAST_LENGTH)
            for part in alike:
                length = _next_length(part, divisor, momentum_weight, least_length)
                tasks[part.parameter] = whitening.MatrixTask(
                    part.update, part.state, squares_weight, eps, length, scales.is_pretrained(part.state)
                )
        else:
            roots = torch._foreach_sqrt(squares)
            torch._foreach_add_(roots, eps)
            torch._foreach_div_(updates, roots)
    owners.whiten_(tasks, shards)


def _signal(parts: Sequence[Part]) -> float:
    """Returns the matrices' squared momentum over their mean squared gradient, which is 1 if all gradients agree."""
    mean_square = sum(part.state["mean_square"] for part in parts if part.is_whitened)
    return sum(part.momentum_norm**2 for part in parts) / mean_square if mean_square else 1.0


def _next_length(part: Part, divisor: float, momentum_weight: float, least_length: float) -> float:
    """Advances a matrix's mean square, and returns the length of its step, which is short where its signal is weak."""
    state = part.state
    signal = min(_signal([part]), 1.0)
    state["mean_square"] += momentum_weight * ((part.gradient_norm / divisor) ** 2 - state["mean_square"])
    if "path" not in state:  # a given `lr` is in Adam's units, and this is the length of Adam's step
        return math.sqrt(signal)
    return scales.scale_of(state) * max(signal, least_length)


def move(parts: Sequence[Part], size: float) -> None:
    """Moves the weights. Each group's step size is `size` times its `lr`."""
    for alike in _alike(parts):
        group = alike[0].group
        if lr := size * float(group["lr"]):
            weights = [part.weight for part in alike]
            if group["weight_decay"]:
                torch._foreach_mul_(weights, max(1 - lr * group["weight_decay"], 0))
            torch._foreach_add_(weights, [part.update for part in alike], alpha=-lr)


def extend_path(parts: Sequence[Part], control: Control, memory: float, shards: Shards | None) -> Tensor:
    """Adds the step to the path as it would be at a step size of 1, so that changes of the size play no part.

    Returns the gradient's slope along that step, which stays on the device until the next step reads it.
    """
    for alike in _alike(parts):
        group = alike[0].group
        factor = float(group["lr"]) / control.last_lr
        paths = [part.path for part in alike]
        torch._foreach_mul_(paths, memory)
        torch._foreach_add_(paths, [part.update for part in alike], alpha=factor)
        if group["weight_decay"]:
            torch._foreach_add_(paths, [part.weight for part in alike], alpha=factor * group["weight_decay"])
    slopes, places = _inner_products([(part, part.gradient, part.update) for part in parts], shards)
    factors = torch.zeros(len(parts), dtype=slopes.dtype, device="cpu")
    factors[places] = factors.new_tensor([float(part.group["lr"]) / control.last_lr for part in parts])
    return slopes @ factors.to(slopes.device, non_blocking=True)


def _betas_at(step: int, betas: Sequence[float], signal: float, least: float) -> tuple[float, float]:
    """Returns the betas. By default the momentum remembers a fixed share of the steps, since long runs gain from more.

    Pure noise leaves a signal of half the newest gradient's weight. With far less, the gradients swing to and fro, as
    where a loss has little noise, and more momentum calms them.
    """
    beta1, beta2 = map(float, betas)
    if (beta1, beta2) != BETAS:
        return beta1, beta2
    usual_weight = 1 - clamped(1 - 1 / (MOMENTUM_SHARE * step), least, beta1)
    calming_weight = math.sqrt(2 * usual_weight * signal / SWINGING)
    return 1 - clamped(calming_weight, MOMENTUM_SHARE, usual_weight), beta2


def _newest_weight(beta: float, step: int) -> float:
    """Returns the weight of the newest term in a running mean, with Adam's bias correction."""
    return (1 - beta) / (1 - beta**step)


def _alike(parts: Sequence[Part]) -> Iterable[list[Part]]:
    """Sorts the parts into lists that one `_foreach` operation can serve."""
    lists = defaultdict(list)
    for part in parts:
        key = id(part.group), part.state["step"], part.is_whitened, part.momentum.dtype, part.momentum.device
        lists[key].append(part)
    return lists.values()


def _inner_products(products: Sequence[tuple[Part, Tensor, Tensor]], shards: Shards | None) -> tuple[Tensor, list[int]]:
    """Returns the inner products of the pairs, summed over their parameters' shards, and each pair's place there."""
    order: list[int] = []
    terms = []
    for stack in whitening.stacks([left for _, left, _ in products], most=whitening.STACK_SIZE):
        lefts = [products[k][1] for k in stack]
        rights = [products[k][2] for k in stack]
        if len(stack) == 1:
            terms.append(torch.dot(lefts[0].view(-1), rights[0].view(-1)).view(1))
        else:
            terms.append(torch.stack(lefts).mul_(torch.stack(rights)).view(len(stack), -1).sum(dim=1))
        order += stack
    stacked = torch.cat([term.to(terms[0].device) for term in terms])
    places = sorted(range(len(order)), key=order.__getitem__)
    if not shards:
        return stacked, places
    # The shards' shapes, and so the stacks, differ between the ranks, so the order is restored before the sum.
    counts = torch.tensor([shards.is_first_copy(part.parameter) for part, _, _ in products], device="cpu")
    totals = stacked[torch.tensor(places, device="cpu").to(stacked.device, non_blocking=True)]
    totals *= counts.to(stacked.device, non_blocking=True)
    dist.all_reduce(totals, group=shards.group)
    return totals, list(range(len(products)))
