"""Controls the global state of torch that a closure reads and changes: the random generators and autocast."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


def device_module(device: torch.device) -> Any:
    """Returns `torch.cuda` or its like. It returns None for the CPU, and for a device that computes nothing."""
    if device.type == "cpu":
        return None
    try:
        return torch.get_device_module(device)
    except RuntimeError:
        return None


class RandomState:
    """A copy of the state of torch's generators, for the CPU and for one device."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = device_module(device)
        self.states = [torch.get_rng_state()]
        if self._module:
            self.states.append(self._module.get_rng_state(device))

    def restore(self) -> None:
        torch.set_rng_state(self.states[0])
        if self._module:
            self._module.set_rng_state(self.states[1], self._device)


@contextmanager
def own_random_numbers(device: torch.device, seed: int) -> Iterator[None]:
    """Seeds torch's generators for a block, and then puts the caller's random state back."""
    outer = RandomState(device)
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        # The device module's own manual_seed would seed the current device, which may be another.
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
    try:
        yield
    finally:
        outer.restore()


class OutsideAutograd:
    """A context without gradient tracking and the caller's autocast. It gives the closure, with that autocast on."""

    def __init__(self, closure: Callable[..., Any], device: torch.device) -> None:
        self._closure = closure
        self._device = device

    def __enter__(self) -> Callable[..., Any]:
        self._had_autocast = _has_autocast(self._device)
        self._was_tracking = torch.set_grad_enabled(False).prev
        if not self._had_autocast:
            return self._closure
        _set_autocast(self._device, False)
        return self._under_autocast

    def __exit__(self, *_: object) -> None:
        torch.set_grad_enabled(self._was_tracking)
        if self._had_autocast:
            _set_autocast(self._device, True)

    def _under_autocast(self, *arguments: Any) -> Any:
        with _autocast_set_to(self._device, True):
            return self._closure(*arguments)


def without_autocast(device: torch.device) -> AbstractContextManager:
    """Returns a context in which autocast is off on this device."""
    return _autocast_set_to(device, False) if _has_autocast(device) else nullcontext()


def _has_autocast(device: torch.device) -> bool:
    try:
        return torch.is_autocast_enabled(device.type)
    except RuntimeError:  # this kind of device has none
        return False


@contextmanager
def _autocast_set_to(device: torch.device, enabled: bool) -> Iterator[None]:
    before = torch.is_autocast_enabled(device.type)
    _set_autocast(device, enabled)
    try:
        yield
    finally:
        _set_autocast(device, before)


def _set_autocast(device: torch.device, enabled: bool) -> None:
    torch.clear_autocast_cache()  # it holds casts of weights that have moved since
    torch.set_autocast_enabled(device.type, enabled)
