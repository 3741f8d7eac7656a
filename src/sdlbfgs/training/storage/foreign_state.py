"""The state of an optimizer that we did not write, as the tensors and plain values that a checkpoint may hold.

torch's own `state_dict` misses attributes such as a step count, and its `load_state_dict` casts tensors to the
weights' dtype. So unless a class has a `state_dict` of its own, its attributes are saved. They are restored in place,
since other objects may share them.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from sdlbfgs.errors import UserError
from sdlbfgs.traces import generator_state, set_generator_state

Saved = tuple[str, Any]  # a kind, and its contents
_PLAIN = (type(None), bool, int, float, complex, str, torch.dtype)
_ABSENT = object()


@torch.no_grad()
def capture(root: Any, weights: Sequence[Tensor] = ()) -> Saved:
    """Returns a copy of an optimizer or any other value, in which the `weights` stand as their numbers."""
    places = {id(weight): number for number, weight in enumerate(weights)}

    def save(value: Any, enclosing_ids: tuple[int, ...]) -> Saved:
        def save_all(items: Any) -> list[Saved]:
            return [save(item, (*enclosing_ids, id(value))) for item in items]

        if type(value) in _PLAIN:
            return "plain", value
        if id(value) in places:
            return "weight", places[id(value)]
        if isinstance(value, Tensor):
            return "tensor", value.detach().clone()
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            kind = "array" if isinstance(value, np.ndarray) else "scalar"
            return kind, torch.from_numpy(np.array(value))
        if id(value) in enclosing_ids:  # it contains itself
            return "object", type(value).__name__
        if isinstance(value, dict):
            return "dict", save_all(value.items())
        if type(value) in (list, tuple, set):
            return type(value).__name__, save_all(value)
        if isinstance(value, deque):
            return "deque", (save_all(value), value.maxlen)
        state = _state_of(value)
        if state is not None:
            return "stateful", (type(value).__name__, *save_all([state]))
        return "object", type(value).__name__

    return save(root, ())


@torch.no_grad()
def restore(root: Any, weights: Sequence[Tensor], saved: Saved, strict: bool = True) -> Any:
    """Puts what `capture` returned back into `root`, and returns the result.

    An object that could not be captured stays as it is in `root`. If it is missing there, `strict` refuses.
    """
    return _Restorer(weights, strict).load(saved, root)


@dataclass
class _Restorer:
    """Loads saved values. Each method gets what is `present` in the value's place, to fill that if it can."""

    weights: Sequence[Tensor]
    strict: bool

    def load(self, saved: Saved, present: Any = _ABSENT) -> Any:
        kind, contents = saved
        match kind:
            case "plain":
                return contents
            case "weight":
                return self.weights[contents]
            case "tensor":
                return self._tensor(contents, present)
            case "array":
                return contents.numpy().copy()
            case "scalar":
                return contents.numpy()[()]
            case "deque":
                items, longest = contents
                return deque(map(self.load, items), longest)
            case "list" | "tuple" | "set":
                return self._collection(kind, contents, present)
            case "dict":
                return self._dict(contents, present)
            case "stateful":
                class_name, state = contents
                return self._object(class_name, state, present)
        return self._object(contents, None, present)

    def _tensor(self, saved: Tensor, present: Any) -> Tensor:
        if not isinstance(present, Tensor):
            # A single number stays where it is, since torch counts its steps on the CPU.
            device = self.weights[0].device if self.weights and saved.dim() else saved.device
            return saved.to(device, copy=True)
        fits = (present.shape, present.dtype, present.layout) == (saved.shape, saved.dtype, torch.strided)
        if fits and present.is_contiguous() and not any(present is weight for weight in self.weights):
            return present.copy_(saved)
        return saved.to(present.device, copy=True)

    def _collection(self, kind: str, saved_items: list[Saved], present: Any) -> Any:
        present_items = iter(present if isinstance(present, list | tuple) else ())
        items = [self.load(item, next(present_items, _ABSENT)) for item in saved_items]
        if isinstance(present, list) and kind == "list":
            present[:] = items
            return present
        return {"list": list, "tuple": tuple, "set": set}[kind](items)

    def _dict(self, saved_pairs: list[Saved], present: Any) -> dict:
        target = present if isinstance(present, dict) else {}
        loaded = {}
        for _, (saved_key, saved_value) in saved_pairs:
            key = self.load(saved_key)
            loaded[key] = self.load(saved_value, target.get(key, _ABSENT))
        target.clear()
        target.update(loaded)
        return target

    def _object(self, class_name: str, state: Saved | None, present: Any) -> Any:
        if type(present).__name__ != class_name:
            if self.strict:
                raise UserError(
                    f"The optimizer's state has a {class_name}, which a checkpoint cannot hold, so this run cannot go "
                    "on. Give the class a state_dict and load_state_dict of tensors and plain values, and start a new "
                    "run."
                )
            return None if present is _ABSENT else present
        if state is not None:
            present_state = vars(present) if _is_saved_by_attributes(present) else _ABSENT
            _set_state(present, self.load(state, present_state))
        return present


def _is_saved_by_attributes(value: Any) -> bool:
    """Tells whether the value is an optimizer with no `state_dict` of its own."""
    return isinstance(value, Optimizer) and type(value).state_dict is Optimizer.state_dict


def _state_of(value: Any) -> Any:
    """Returns the state of an optimizer or a random generator, and None for any other value."""
    if isinstance(value, Optimizer):
        return vars(value) if _is_saved_by_attributes(value) else value.state_dict()
    return generator_state(value)


def _set_state(value: Any, state: Any) -> None:
    if not isinstance(value, Optimizer):
        set_generator_state(value, state)
    elif not _is_saved_by_attributes(value):
        value.load_state_dict(state)
