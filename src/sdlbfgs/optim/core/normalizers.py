"""Finds the layers that keep running statistics, such as BatchNorm, and undoes what a call of the closure does to them.

The layers inside a scripted, traced or compiled model call no hooks. So they are found by following references from
the closure, which has to reach its model somehow. The garbage collector's list of all objects would not do, since it
leaves out whatever was there at a `gc.freeze()`.
"""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parameter import is_lazy

from sdlbfgs.origins import is_library

Statistics = dict[nn.Module, list[Tensor]]  # copies of each layer's buffers


class Normalizers:
    """The layers whose running statistics one optimizer's closures change. It searches for them only once."""

    def __init__(self) -> None:
        self._has_searched = False
        self._own: list[nn.Module] = []  # in a model that has one of the optimizer's parameters
        self._foreign: list[nn.Module] = []  # in another model that the closure runs, such as a fixed backbone
        self._candidates: list[nn.Module] = []  # in other models, until a call has shown whether it runs them
        self._expects_more = True  # than these, which a hook then looks for

    @property
    def may_exist(self) -> bool:
        return self._expects_more or bool(self._own)

    def search_once(self, closure: Callable[..., Any], parameters: Sequence[Tensor]) -> None:
        """Finds the layers that the closure reaches, unless that has been done."""
        if self._has_searched:
            return
        modules = _reachable_modules(closure)
        if any(map(_keeps_statistics, modules)):
            parameter_ids = set(map(id, parameters))
            models = [module for module in modules if not parameter_ids.isdisjoint(map(id, module.parameters()))]
            self._own = _normalizers_in(models)
            others = [layer for layer in _normalizers_in(modules) if layer not in self._own]
            self._candidates = list(filter(_can_advance, others))
        self._has_searched = True

    @contextmanager
    def held(self) -> Iterator[Statistics]:
        """Puts the running statistics back on exit. It yields their copies, which a caller clears to keep the new."""
        saved: Statistics = {}

        def save(module: nn.Module, _: Any = None) -> None:
            if _keeps_statistics(module) and module not in saved:
                saved[module] = [buffer.clone() for buffer in module.buffers()]

        for layer in self._own + self._foreign + self._candidates:
            save(layer)
        with register_module_forward_pre_hook(save) if self._expects_more else nullcontext():
            try:
                yield saved
            finally:
                for layer, values in saved.items():
                    for buffer, value in zip(layer.buffers(), values, strict=True):
                        buffer.copy_(value)

    def learn_from_call(self, saved: Statistics, used_all_parameters: bool) -> None:
        """Narrows down what later calls must hold. It is called inside `held`, once the closure has returned."""
        for layer in self._candidates:
            if all(map(torch.equal, layer.buffers(), saved[layer])):
                del saved[layer]  # writing to it would spoil a graph that its own model has yet to differentiate
            else:
                self._foreign.append(layer)
        self._candidates = []
        # A parameter with no gradient may lie on a branch that has such a layer and did not run.
        self._expects_more &= len(saved) > len(self._own) or not used_all_parameters


def _normalizers_in(models: Iterable[nn.Module]) -> list[nn.Module]:
    layers = dict.fromkeys(layer for model in models for layer in model.modules())
    return list(filter(_keeps_statistics, layers))


def _keeps_statistics(module: nn.Module) -> bool:
    """Tells whether a layer keeps running statistics. It goes by name, since a scripted layer has lost its class."""
    return "num_batches_tracked" in module._buffers


def _can_advance(layer: nn.Module) -> bool:
    """Tells whether a layer is in training mode, and has statistics that can be read and written."""
    is_inert = any(is_lazy(buffer) or buffer.is_meta or buffer.is_inference() for buffer in layer.buffers())
    return getattr(layer, "training", False) and not is_inert


def _reachable_modules(root: object) -> list[nn.Module]:
    """Returns the torch modules to which a chain of references leads from `root`."""
    seen: dict[int, Any] = {id(root): root}  # holding the objects keeps their ids from being used again
    pending = [root]
    while pending:
        for item in _referents(pending.pop()):
            if id(item) not in seen:
                seen[id(item)] = item
                pending.append(item)
    return list(filter(_is_module, seen.values()))


def _referents(item: Any) -> Iterable[Any]:
    """Returns the objects that `item` refers to, and that may lead to a model.

    It stops at the classes and the globals of libraries, which would lead on to all that was ever imported.
    """
    kind = type(item)
    if kind is torch.ScriptMethod:  # it holds its model in C++
        return [torch.jit._recursive.wrap_cpp_module(item.owner)]
    if issubclass(kind, type) and is_library(getattr(item, "__module__", None)):
        return []
    if kind is dict and "__spec__" in item:  # the globals of a Python module
        variables = [value for name, value in item.copy().items() if name not in ("__spec__", "__loader__")]
        return filter(_is_module if is_library(item.get("__name__")) else gc.is_tracked, variables)
    return filter(gc.is_tracked, gc.get_referents(item))


def _is_module(item: Any) -> bool:
    """Tells whether an object is an initialized torch module. `isinstance` would run the code of a proxy."""
    return issubclass(type(item), nn.Module) and "_modules" in vars(item)
