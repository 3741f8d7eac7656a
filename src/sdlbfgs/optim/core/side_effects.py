"""Controls the global state of torch that a closure reads and changes: the random generators and autocast."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


class RandomState:
    """A copy of the state of torch's generators, for the CPU and for one device."""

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
    """Returns a context in which autocast is off on this device."""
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
