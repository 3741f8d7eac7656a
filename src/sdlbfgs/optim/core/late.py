"""Brings numbers from a device to Python without waiting for them, and so a few steps late."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from sdlbfgs.optim.core.side_effects import device_module

Handler = Callable[[Any], None]  # gets a tensor's `tolist()`


class _Pending(NamedTuple):
    values: Tensor
    handler: Handler
    arrival: Any  # the event that follows the copy to the CPU, or None on a device that has no events


class LateReads:
    """Hands tensors' values to their handlers in order, each once the device has computed it."""

    def __init__(self) -> None:
        self._pending: deque[_Pending] = deque()
        self._held: list[tuple[Tensor, Handler]] | None = None

    def read(self, values: Any, handler: Handler) -> None:
        """Asks for a tensor's values. The handler gets a number, or a tensor on the CPU, as soon as it is its turn."""
        if not isinstance(values, Tensor) or values.is_cpu:
            self.wait()
            handler(values.tolist() if isinstance(values, Tensor) else values)
        elif self._held is not None:
            self._held.append((values, handler))
        elif module := device_module(values.device):
            self._pending.append(_sent(values.detach(), handler, module))

    def deliver(self) -> None:
        """Calls the handlers of all that has arrived."""
        if self._held is not None:
            return
        while self._pending and self._pending[0].arrival and self._pending[0].arrival.query():
            self._handle_first()

    def wait(self) -> None:
        """Waits for the device, and calls all the handlers."""
        while self._pending:
            if arrival := self._pending[0].arrival:
                arrival.synchronize()
            self._handle_first()

    @contextmanager
    def held(self) -> Iterator[list[tuple[Tensor, Handler]]]:
        """Collects what is asked for while a CUDA graph is recorded, so that each replay can ask for it again."""
        self._held = []
        try:
            yield self._held
        finally:
            self._held = None

    def _handle_first(self) -> None:
        values, handler, _ = self._pending.popleft()
        handler(values.tolist())


def _sent(values: Tensor, handler: Handler, module: Any) -> _Pending:
    """Starts a copy to the CPU, behind the work that the device has been given."""
    if not hasattr(module, "current_stream"):
        return _Pending(values.clone(), handler, None)
    on_cpu = values.to("cpu", non_blocking=True)
    return _Pending(on_cpu, handler, module.current_stream(values.device).record_event())
