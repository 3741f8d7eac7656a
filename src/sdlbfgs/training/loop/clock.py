"""Measures the seconds of training, which are the time within the optimizer's steps and in reading their batches."""

import time

import torch


class Clock:
    """Runs while it is entered as a context, which may be nested.

    A device goes on working after Python has left a step, and to wait for it would slow the run. So there the clock
    runs on from one step to the next, until `pause` is called for an evaluation or a checkpoint.
    """

    def __init__(self) -> None:
        self.device = torch.device("cpu")
        self._depth = 0
        self._began: float | None = None  # None while it stands
        self._seconds = 0.0

    def __enter__(self) -> None:
        self._depth += 1
        self.run()

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        self.rest()

    def run(self) -> None:
        """Starts the clock, for work that begins in one of Lightning's hooks and ends in another."""
        if self._began is None:
            self._began = self.now()

    def rest(self) -> None:
        if not self._depth and self.device.type == "cpu":
            self.pause()

    def now(self) -> float:
        """Returns the time once the device has done its work. Reading a number back waits for that on any device."""
        if self.device.type != "cpu":
            torch.zeros((), device=self.device).item()
        return time.perf_counter()

    def pause(self) -> None:
        if self._began is not None:
            self._seconds += self.now() - self._began
            self._began = None

    def take(self) -> float:
        """Returns the seconds since the last call, without waiting for the device."""
        seconds = self._seconds
        self._seconds = 0.0
        if self._began is not None:
            now = time.perf_counter()
            seconds += now - self._began
            self._began = now
        return seconds
