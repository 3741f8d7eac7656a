"""The parameters of an ordinary loop, as stacks of layers. Any of them may sit a step out."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.curvature.blocks import MOMENTUM, Blocks, Layer, Settings, layers_of

# The memory is SOAP's. A longer one lags behind gradients that shrink by orders.
SETTINGS = Settings(memory=0.95, vector_bases=False, settles_from=0)


class Stack:
    """Layers that have had their gradients in the same steps, in one dtype and on one device."""

    def __init__(self, tensors: Sequence[Tensor], layers: list[Layer], states: Sequence[dict[str, Any]] = ()) -> None:
        shapes = {part: as_real(tensors[part]).shape for layer in layers for part in layer}
        rows = shapes[layers[0][0]][0] if shapes[layers[0][0]] else 1
        shape = rows, sum(shapes[part].numel() for part in layers[0]) // rows
        self.placement = placement_of(tensors[layers[0][0]])
        like = torch.empty(0, dtype=self.placement[0], device=self.placement[1])
        self.blocks = Blocks(layers, shape, like, SETTINGS)
        self.blocks.load_layer_states(states)
        self.views = dict(self.blocks.views(shapes))
        # In the search: the sum of the steps in doubt; and the last, with its gradient and the weights after it.
        self.trail: dict[str, Tensor] = {}

    def read_weights(self, tensors: Sequence[Tensor]) -> Tensor:
        """Into `blocks.matrices`."""
        torch._foreach_copy_(list(self.views.values()), [as_real(tensors[part]) for part in self.views])
        return self.blocks.matrices

    def discount_clamping(self, tensors: Sequence[Tensor]) -> None:
        """What the user took back of the last step, as by clamping, was no step: it could never overshoot."""
        trail = self.trail
        share = (self.read_weights(tensors) - trail["weights"]).div_(trail["last"]).nan_to_num_(0).clamp_(0, 1)
        taken_back = share.masked_fill_(share > 0.99, 1).mul_(trail["last"])
        self.trail = trail | {name: trail[name] - taken_back for name in ("last", "doubted") if name in trail}


def placement_of(tensor: Tensor) -> tuple[torch.dtype, torch.device]:
    return torch.promote_types(tensor.dtype.to_real(), torch.float32), tensor.device


class Stacks:
    """Parameters are known by their numbers. A layer gets its state with its first gradient."""

    def __init__(self) -> None:
        self._all: list[Stack] = []
        self._active: list[Stack] = []
        self._live: list[tuple] = []  # that `_active` was chosen for

    def take_gradients(self, tensors: Sequence[Tensor], live: list[int]) -> float:
        """Returns their norm. Outside the search, it is the one number that a step reads back from the device."""
        if (described := [(part, tensors[part].dtype, tensors[part].device) for part in live]) != self._live:
            self._regroup(tensors, live)
            self._live = described
        for stack in self._active:
            if "last" in stack.trail:
                stack.discount_clamping(tensors)
            gradients = [_dense_gradient(tensors[part], view) for part, view in stack.views.items()]
            torch._foreach_copy_(list(stack.views.values()), gradients)
        return math.sqrt(_total_product((stack.blocks.matrices,) * 2 for stack in self._active))

    def echo(self, growth: float) -> float | None:
        """The slope of the gradients along the last step, over that of those which made it, at the same norm."""
        stacks = [stack for stack in self._active if "last" in stack.trail]
        if not stacks:
            return None
        own = abs(_total_product((stack.trail["gradient"], stack.trail["last"]) for stack in stacks))
        if not own:
            return None
        return _total_product((stack.blocks.matrices, stack.trail["last"]) for stack in stacks) / (own * growth)

    def weight_scale(self, tensors: Sequence[Tensor]) -> float:
        """The root mean square of the weights, in the tensor of the median weight. One layer alone has no scale."""
        if sum(len(stack.blocks.layers) for stack in self._active) == 1:
            return math.inf
        weights = [as_real(tensors[part]) for stack in self._active for part in stack.views]
        norms = torch.stack([norm.float().to(weights[0].device) for norm in torch._foreach_norm(weights)]).tolist()
        scales = sorted((norm / math.sqrt(w.numel()), w.numel()) for norm, w in zip(norms, weights, strict=True))
        counts = list(accumulate(count for _, count in scales))
        return scales[bisect_left(counts, counts[-1] / 2)][0]

    def rescale_past(self, factor: float) -> None:
        for stack in self._all:
            stack.blocks.rescale(factor)

    def step(self, tensors: Sequence[Tensor], lrs: Sequence[float], decays: Sequence[float], for_echo: bool) -> None:
        for stack in self._all:
            stack.trail = {name: steps for name, steps in stack.trail.items() if name == "doubted"}
        for stack in self._active:
            gradients = stack.blocks.matrices.clone() if for_echo else None
            stack.blocks.precondition()
            steps, correction = list(stack.views.values()), 1 / (1 - MOMENTUM**stack.blocks.seen)
            moved = [part for part in stack.views if tensors[part].grad is not None]
            torch._foreach_mul_(steps, [correction * lrs[part] * (part in moved) for part in stack.views])
            weights = [as_real(tensors[part]) for part in moved]
            if any(decays[part] for part in moved):
                torch._foreach_mul_(weights, [1 - lrs[part] * decays[part] for part in moved])
            torch._foreach_sub_(weights, [stack.views[part] for part in moved])
            if gradients is not None:
                last = stack.blocks.matrices.clone()
                doubted, after = last + stack.trail.get("doubted", 0), stack.read_weights(tensors).clone()
                stack.trail = {"doubted": doubted, "last": last, "gradient": gradients, "weights": after}

    def trust_steps(self) -> None:
        for stack in self._all:
            stack.trail.pop("doubted", None)

    def undo_doubted_steps(self, tensors: Sequence[Tensor]) -> None:
        for stack in self._all:
            if "doubted" in stack.trail:
                stack.blocks.matrices.copy_(stack.trail["doubted"])
                for part, steps in stack.views.items():
                    if tensors[part].requires_grad:
                        as_real(tensors[part]).add_(steps)
            stack.blocks.momentum.zero_()
            stack.trail = {}

    def state_dict(self) -> list[dict[str, Any]]:
        return [
            {"layers": stack.blocks.layers, "states": stack.blocks.layer_states(), "trail": dict(stack.trail)}
            for stack in self._all
        ]

    @classmethod
    def from_state(cls, tensors: Sequence[Tensor], state: list[dict[str, Any]]) -> "Stacks":
        stacks = cls()
        for saved in state:
            stacks._all.append(stack := Stack(tensors, saved["layers"], saved["states"]))
            stack.trail = {name: steps.to(stack.blocks.matrices) for name, steps in saved["trail"].items()}
        return stacks

    def _regroup(self, tensors: Sequence[Tensor], live: list[int]) -> None:
        """Splits the stacks of which only some layers have a gradient, and makes stacks of the newcomers."""
        has_gradient, stacks = set(live), []
        for stack in self._all:
            layers, parties = stack.blocks.layers, defaultdict(list)
            for k, layer in enumerate(layers):
                parties[has_gradient.isdisjoint(layer), placement_of(tensors[layer[0]])].append(k)
            if [placement for _, placement in parties] == [stack.placement]:
                stacks.append(stack)
            else:
                states = stack.blocks.layer_states()
                stacks += [Stack(tensors, [layers[k] for k in ks], [states[k] for k in ks]) for ks in parties.values()]
        newcomers = defaultdict(list)
        for part in sorted(has_gradient.difference(*(stack.views for stack in stacks))):
            newcomers[placement_of(tensors[part])].append(part)
        for parts in newcomers.values():
            for layers in layers_of([as_real(tensors[part]).shape for part in parts]).values():
                stacks.append(Stack(tensors, [[parts[k] for k in layer] for layer in layers]))
        self._all, self._active = stacks, [stack for stack in stacks if not has_gradient.isdisjoint(stack.views)]


def _total_product(pairs: Iterable[tuple[Tensor, ...]]) -> float:
    products = [torch.dot(a.view(-1), b.view(-1)) for a, b in pairs]
    return torch.stack([product.to(products[0].device) for product in products]).sum().item()


def _dense_gradient(tensor: Tensor, like: Tensor) -> Tensor:
    """A bias without one, beside a weight with one, counts as zero."""
    if tensor.grad is None:
        return torch.zeros_like(like)
    return as_real(tensor.grad if tensor.grad.layout == torch.strided else tensor.grad.to_dense())
