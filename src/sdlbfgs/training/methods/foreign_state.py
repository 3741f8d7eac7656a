"""The state of an optimizer that we did not write, as the tensors and plain values that a checkpoint may hold.

torch's own `state_dict` misses attributes such as a step count, and its `load_state_dict` casts tensors to the
weights' dtype. So unless a class brings its own two, its attributes are saved. They are restored in place, since
other objects may share them.
"""

import random
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from sdlbfgs.errors import UserError

Saved = tuple[str, Any]  # a kind, and its contents
_PLAIN = (type(None), bool, int, float, complex, str, torch.dtype)
_ABSENT = object()


@torch.no_grad()
def snapshot(root: Any, weights: Sequence[Tensor] = ()) -> Saved:
    """Returns a copy of an optimizer or any other value, in which the `weights` stand as their numbers."""
    places = {id(weight): number for number, weight in enumerate(weights)}

    def save(value: Any, above: tuple[int, ...]) -> Saved:
        def each(items: Any) -> list[Saved]:
            return [save(item, (*above, id(value))) for item in items]

        if type(value) in _PLAIN:
            return "plain", value
        if id(value) in places:
            return "weight", places[id(value)]
        if isinstance(value, Tensor):
            return "tensor", value.detach().clone()
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            return "array" if isinstance(value, np.ndarray) else "scalar", torch.from_numpy(np.array(value))
        if id(value) in above:
            return "object", type(value).__name__
        if isinstance(value, dict):
            return "dict", each(value.items())
        if type(value) in (list, tuple, set):
            return type(value).__name__, each(value)
        if isinstance(value, deque):
            return "deque", (each(value), value.maxlen)
        if (state := _state_of(value)) is not None:
            return "stateful", (type(value).__name__, *each([state]))
        return "object", type(value).__name__

    return save(root, ())


@torch.no_grad()
def restore(root: Any, weights: Sequence[Tensor], saved: Saved, strict: bool = True) -> Any:
    """Puts a snapshot back into `root`, and returns the result.

    An object of any other class stays as it is. If `root` has none in its place, `strict` refuses.
    """

    def load(saved: Saved, present: Any) -> Any:
        kind, contents = saved
        match kind:
            case "plain":
                return contents
            case "weight":
                return weights[contents]
            case "tensor":
                return _load_tensor(contents, present, weights)
            case "array" | "scalar":
                return contents.numpy().copy()[... if kind == "array" else ()]
            case "deque":
                return deque((load(item, _ABSENT) for item in contents[0]), contents[1])
            case "list" | "tuple" | "set":
                olds = present if isinstance(present, list | tuple) else ()
                items = [load(item, olds[k] if k < len(olds) else _ABSENT) for k, item in enumerate(contents)]
                if isinstance(present, list) and kind == "list":
                    present[:] = items
                    return present
                return {"list": list, "tuple": tuple, "set": set}[kind](items)
            case "dict":
                present = present if isinstance(present, dict) else {}
                pairs = [(load(key, _ABSENT), item) for _, (key, item) in contents]
                loaded = {key: load(item, present.get(key, _ABSENT)) for key, item in pairs}
                present.clear()
                present.update(loaded)
                return present
        name = contents if kind == "object" else contents[0]
        if type(present).__name__ != name:
            if strict:
                raise UserError(
                    f"The optimizer's state has a {name}, which a checkpoint cannot hold, so this run cannot go on. "
                    "Give the class a state_dict and load_state_dict of tensors and plain values, and start a new run."
                )
            return None if present is _ABSENT else present
        if kind == "stateful":
            _set_state(present, load(contents[1], vars(present) if _is_its_attributes(present) else _ABSENT))
        return present

    return load(saved, root)


def _is_its_attributes(value: Any) -> bool:
    return isinstance(value, Optimizer) and type(value).state_dict is Optimizer.state_dict


def _state_of(value: Any) -> Any:
    if isinstance(value, Optimizer):
        return vars(value) if _is_its_attributes(value) else value.state_dict()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, torch.Generator):
        return value.get_state()
    return value.getstate() if isinstance(value, random.Random) else None


def _set_state(value: Any, state: Any) -> None:
    if isinstance(value, np.random.Generator):
        value.bit_generator.state = state
    elif isinstance(value, torch.Generator):
        value.set_state(state.cpu())
    elif isinstance(value, random.Random):
        value.setstate(state)
    elif not _is_its_attributes(value):
        value.load_state_dict(state)


def _load_tensor(saved: Tensor, present: Any, weights: Sequence[Tensor]) -> Tensor:
    if isinstance(present, Tensor):
        fits = (present.shape, present.dtype, present.layout) == (saved.shape, saved.dtype, torch.strided)
        if fits and present.is_contiguous() and not any(present is weight for weight in weights):
            return present.copy_(saved)
        return saved.to(present.device, copy=True)
    return saved.to(weights[0].device if weights and saved.dim() else saved.device, copy=True)  # steps count on the CPU
