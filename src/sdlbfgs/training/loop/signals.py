"""SIGTERM and Ctrl-C ask a run to stop at the end of its step, where it can be resumed.

Under submitit, a signal of its own stops the run, and then goes on to submitit's handler, which requeues the job.
SIGTERM only asks for a checkpoint there: it comes ahead of that signal in a preemption, but also from `scancel`,
which must not requeue.
"""

import signal
import threading
from collections.abc import Callable
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(Exception):
    """A signal has asked the run to stop, and its checkpoint is written."""


def is_timeout(error: BaseException | None) -> bool:
    """Tells whether the error began as the one by which submitit ends a job that is out of time."""
    return error is not None and (type(error).__name__ == "UncompletedJobError" or is_timeout(error.__context__))


def find_requeue_signal() -> int | None:
    """Returns the signal on which submitit requeues this process, if submitit runs it."""
    for number in signal.Signals:
        if getattr(signal.getsignal(number), "__name__", "") == "checkpoint_and_try_requeue":
            return number
    return None


class StopRequest:
    """Notes the signals that arrive. A second Ctrl-C stops at once, and leaves the last checkpoint as it was."""

    def __init__(self, requeue_signal: int | None = None, pass_on: Callable[[int], None] | None = None) -> None:
        self.made = False  # whether a signal has asked the run to stop
        self.wants_checkpoint = False
        self._wants_requeue = False
        self._requeue_signal = requeue_signal
        self._pass_on = pass_on
        self._outer_handlers: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, (*SIGNALS, self._requeue_signal)):
                self._outer_handlers[number] = signal.signal(number, self._receive) or signal.SIG_DFL
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._outer_handlers.items():
            signal.signal(number, handler)
        if self._requeue_signal and self._wants_requeue and callable(self._outer_handlers[self._requeue_signal]):
            self._outer_handlers[self._requeue_signal](self._requeue_signal, None)

    def _receive(self, number: int, _: object) -> None:
        if self.made and number == signal.SIGINT:
            raise SystemExit("Stopped at once. The last checkpoint is as it was.")  # Lightning would catch an interrupt
        if self._pass_on:
            self._pass_on(number)
        if self._requeue_signal and number == signal.SIGTERM:
            self.wants_checkpoint = True
        else:
            self.made = True
            if number == self._requeue_signal:
                self._wants_requeue = True
