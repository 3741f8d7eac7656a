"""Saves what training has changed on the user's module outside its `state_dict`, such as a list that an epoch fills."""

import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from sdlbfgs.origins import has_users_class
from sdlbfgs.traces import generator_state, has_own_attributes, own_attributes
from sdlbfgs.training.storage.foreign_state import Saved, capture, restore


class Attributes:
    """Compares the attributes with those at the start of training. One that is as it was stays out of a checkpoint."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._at_start = {path: _mark(holder[name]) for path, holder, name in _all_attributes(module)}

    def changed(self) -> dict[str, Saved]:
        changed = {}
        for path, holder, name in _all_attributes(self._module):
            if path not in self._at_start or self._at_start[path] != _mark(holder[name]):
                saved = capture(holder[name])
                if _is_whole(saved):
                    changed[path] = saved
        return changed

    def restore(self, changed: dict[str, Saved]) -> None:
        holders = dict(_holders(self._module))
        weights = list(self._module.parameters())[:1]  # they tell the device
        for path, saved in changed.items():
            owner, _, name = path.rpartition(".")
            self._at_start.pop(path, None)
            if owner in holders:
                holders[owner][name] = restore(holders[owner].get(name), weights, saved, strict=False)


def _holders(module: nn.Module) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields the attributes of each of the user's modules and of their own objects in those, and all the buffers."""
    for path, layer in module.named_modules():
        yield f"{path}/buffers", layer._buffers
        if has_own_attributes(layer):
            yield path, vars(layer)
            for name, value in own_attributes(layer).items():
                if hasattr(value, "__dict__") and has_users_class(value):
                    yield f"{path}/{name}", vars(value)


def _all_attributes(module: nn.Module) -> Iterator[tuple[str, dict[str, Any], str]]:
    layers = dict(module.named_modules())
    for path, holder in _holders(module):
        layer_path, _, part = path.partition("/")
        layer = layers[layer_path]
        names = layer._non_persistent_buffers_set if part == "buffers" else holder if part else own_attributes(layer)
        yield from ((f"{path}.{name}", holder, name) for name in names if name in holder)


def _mark(value: Any) -> Any:
    """Returns something that changes when the value does.

    An id alone would not, since a new object can get that of a freed one. So the mark holds on to its object, and
    weakly to a tensor, whose memory counts.
    """
    if isinstance(value, Tensor):
        return id(value), 0 if value.is_inference() else value._version, weakref.ref(value)
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, dict):
        return tuple(map(_mark, value.items()))
    if isinstance(value, list | tuple | set | deque):
        return tuple(map(_mark, value))
    if generator_state(value) is not None:
        return object()  # it is saved in any case
    return value if isinstance(value, bool | int | float | str | np.generic) else (id(value), value)


def _is_whole(saved: Any) -> bool:
    """Tells whether `capture` could take all of a value."""
    if not isinstance(saved, tuple | list):
        return True
    is_kind = isinstance(saved, tuple) and isinstance(saved[0], str)
    return not (is_kind and saved[0] == "object") and all(map(_is_whole, saved))
