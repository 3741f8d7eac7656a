"""What a closure changes besides the gradients: random state, running statistics and autocast's cache."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


class RandomState:
    """Torch's generators for the CPU and for one device, as they are now."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.states = [torch.get_rng_state()]
        if device.type != "cpu":
            self.states.append(torch.get_device_module(device).get_rng_state(device))

    def restore(self) -> None:
        torch.set_rng_state(self.states[0])
        if self._device.type != "cpu":
            torch.get_device_module(self._device).set_rng_state(self.states[1], self._device)


@contextmanager
def own_random_numbers(device: torch.device, seed: int) -> Iterator[None]:
    """The same numbers each time, and none taken from the caller's sequence."""
    outer = RandomState(device)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()  # a module's manual_seed is the current device's
        torch.get_device_module(device).set_rng_state(state, device)
    try:
        yield
    finally:
        outer.restore()


def normalizers_beside(tensors: Sequence[Tensor]) -> list[nn.Module]:
    """The layers with running statistics, in any model that has one of these parameters.

    It asks the garbage collector, since the layers of a compiled or scripted model call no hooks.
    """
    own = set(map(id, tensors))
    modules = [item for item in gc.get_objects() if issubclass(type(item), nn.Module) and "_modules" in vars(item)]
    if not any(map(_keeps_statistics, modules)):
        return []
    models = (module for module in modules if not own.isdisjoint(map(id, module.parameters())))
    return list(dict.fromkeys(layer for model in models for layer in model.modules() if _keeps_statistics(layer)))


def _keeps_statistics(module: nn.Module) -> bool:
    """Tells whether a layer keeps running statistics. It goes by name, since a scripted layer has lost its class."""
    return "num_batches_tracked" in module._buffers


@contextmanager
def held_statistics(known: Sequence[nn.Module], look_for_more: bool) -> Iterator[dict[nn.Module, list[Tensor]]]:
    """Puts back the running statistics of the known layers, and of more that run. Yields all of those."""
    saved: dict[nn.Module, list[Tensor]] = {}

    def save(module: nn.Module, _: Any = None) -> None:
        if _keeps_statistics(module) and module not in saved:
            saved[module] = [buffer.clone() for buffer in module.buffers()]

    for layer in known:
        save(layer)
    with register_module_forward_pre_hook(save) if look_for_more else nullcontext():
        try:
            yield saved
        finally:
            for module, values in saved.items():
                for buffer, value in zip(module.buffers(), values, strict=True):
                    buffer.copy_(value)


@contextmanager
def outside_autograd(closure: Callable[..., Any], device: torch.device) -> Iterator[Callable[..., Any]]:
    """Switches off gradient tracking and the caller's autocast. Yields the closure, with that autocast back on."""

    def under_autocast(*arguments: Any) -> Any:
        with _autocast_set_to(device, True):
            return closure(*arguments)

    with torch.set_grad_enabled(False):
        if torch.is_autocast_enabled(device.type):
            with _autocast_set_to(device, False):
                yield under_autocast
        else:
            yield closure


def without_autocast(device: torch.device) -> AbstractContextManager:
    return _autocast_set_to(device, False) if torch.is_autocast_enabled(device.type) else nullcontext()


@contextmanager
def _autocast_set_to(device: torch.device, enabled: bool) -> Iterator[None]:
    before = torch.is_autocast_enabled(device.type)
    torch.clear_autocast_cache()  # it holds casts of weights that have moved since
    torch.set_autocast_enabled(device.type, enabled)
    try:
        yield
    finally:
        torch.set_autocast_enabled(device.type, before)
        torch.clear_autocast_cache()
