"""Undoes what a call of the user's code does to their objects, so that our own further calls leave no trace."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils.data import Dataset
from torchmetrics import Metric

from sdlbfgs.origins import has_users_class

MOST_ITEMS = 64  # of a longer list or dict, only the items are put back, and not what they hold
_ATOMS = (type(None), bool, int, float, str, bytes)
# What torch and Lightning keep on a module. The run and the trainer change some of it on purpose.
_FRAMEWORKS = {*vars(LightningModule()), "log", "log_dict", "_trainer", "_training", "_count"}
Copy = Callable[[Tensor], Tensor | None]  # gives a copy of a tensor's values, or None if they need not be put back


def own_attributes(module: nn.Module) -> dict[str, Any]:
    """Returns the attributes that the user's code has given a module, beside its parameters, buffers and layers."""
    return {name: value for name, value in vars(module).items() if name not in _FRAMEWORKS}


def has_own_attributes(module: nn.Module) -> bool:
    return not (type(module).__module__.startswith("torch.") or isinstance(module, Metric))


class Kept:
    """A record of some objects as they are now: their attributes, the containers among those, and their generators."""

    def __init__(self, roots: Iterable[Any], copy: Copy | None = None) -> None:
        """Makes the record. With `copy`, it has the values of tensors and arrays too."""
        self._copy = copy
        self._undoings: list[Callable[[], Any]] = []
        self._seen: set[int] = set()
        for root in roots:
            self._keep(root, is_root=True)

    def restore(self) -> None:
        for undo in self._undoings:
            undo()

    def _keep(self, value: Any, is_root: bool = False) -> None:
        if type(value) in _ATOMS or id(value) in self._seen:
            return
        self._seen.add(id(value))
        undo = self._undoings.append
        if isinstance(value, Tensor):
            if self._copy and (values := self._copy(value)) is not None:
                undo(partial(_put_values, value, values))
        elif isinstance(value, nn.Module):
            self._keep_module(value)
        elif isinstance(value, dict):
            undo(partial(_refill, value, dict(value)))
            self._keep_items(value.values())
        elif isinstance(value, list | deque | set):
            undo(partial(_refill, value, list(value)))
            self._keep_items(value)
        elif isinstance(value, tuple):
            self._keep_items(value)
        elif isinstance(value, np.ndarray):
            if self._copy and value.flags.writeable:
                undo(partial(np.copyto, value, value.copy()))
        elif (state := generator_state(value)) is not None:
            undo(partial(set_generator_state, value, state))
        elif _is_plain_object(value, is_root):
            undo(partial(_refill, vars(value), dict(vars(value))))
            self._keep_all(vars(value).values())

    def _keep_module(self, module: nn.Module) -> None:
        if isinstance(module, Metric):  # its state is set aside while it is not to count
            return
        for tensors in (module._buffers, module._parameters):
            if tensors:
                self._undoings.append(partial(_refill, tensors, dict(tensors)))
                self._keep_all(tensors.values())
        if has_own_attributes(module):
            attributes = own_attributes(module)
            self._undoings.append(partial(_put_attributes, module, attributes))
            self._keep_all(attributes.values())
        self._keep_all(module._modules.values())

    def _keep_items(self, items: Any) -> None:
        if len(items) <= MOST_ITEMS:
            self._keep_all(items)

    def _keep_all(self, values: Iterable[Any]) -> None:
        for value in values:
            self._keep(value)


@contextmanager
def untouched(*roots: Any) -> Iterator[None]:
    """Puts back the global generators, and all of these objects but the values of their tensors and arrays."""
    kept = Kept(roots)
    try:
        with isolate_rng(include_cuda=False):
            yield
    finally:
        kept.restore()


def generator_state(value: Any) -> Any:
    """Returns the state of a random generator of torch, NumPy or Python, and None for any other value."""
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, torch.Generator | np.random.RandomState):
        return value.get_state()
    return value.getstate() if type(value) is random.Random else None


def set_generator_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state.cpu() if isinstance(state, Tensor) else state)


def _is_plain_object(value: Any, is_root: bool) -> bool:
    """Tells whether an object's attributes may be put back. A library's may belong to a thread or a connection."""
    if not isinstance(getattr(value, "__dict__", None), dict) or isinstance(value, type):
        return False
    return is_root or isinstance(value, SimpleNamespace | Dataset) or has_users_class(value)


def _put_values(tensor: Tensor, values: Tensor) -> None:
    """Writes through `.data`, so that neither autograd nor an optimizer takes it for a change."""
    if tensor.shape == values.shape:
        tensor.data.copy_(values)
    else:
        tensor.data = values.to(tensor.device, copy=True)


def _refill(container: Any, items: Any) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, item in items.items():  # a Counter's `update` would add
            container[key] = item
    elif isinstance(container, set):
        container.update(items)
    else:
        container.extend(items)


def _put_attributes(module: nn.Module, attributes: dict[str, Any]) -> None:
    for name in own_attributes(module).keys() - attributes.keys():
        del vars(module)[name]
    vars(module).update(attributes)
