"""Measures the seconds of training, which are the time within the optimizer's steps and in reading their batches."""

import time

import torch


class Clock:
    """Runs while it is entered as a context, which may be nested."""

    def __init__(self) -> None:
        self.device = torch.device("cpu")
        self._depth = 0
        self._began = 0.0
        self._seconds = 0.0

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._began = self.now()

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._seconds += self.now() - self._began

    def now(self) -> float:
        """Returns the time once the device has done its work. Reading a number back waits for that on any device."""
        if self.device.type != "cpu":
            torch.zeros((), device=self.device).item()
        return time.perf_counter()

    def take(self) -> float:
        """Returns the seconds since the last call."""
        seconds = self._seconds
        self._seconds = 0.0
        return seconds
