"""SIGTERM and Ctrl-C ask a run to stop at the end of its step, where it can be resumed."""

import signal
import threading
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    """A second Ctrl-C stops at once, and leaves the last checkpoint as it was."""

    def __init__(self) -> None:
        self.made = False
        self._outer: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._outer.items():
            signal.signal(number, handler)

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._outer.setdefault(number, signal.signal(number, self._receive) or signal.SIG_DFL)

    def _receive(self, number: int, _: object) -> None:
        if self.made and number == signal.SIGINT:
            raise SystemExit("Stopped at once. The last checkpoint is as it was.")
        self.made = True
