"""Prints a line for each job of a sweep as it ends, with the count so far and the time that is left."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.launch.outcome import Outcome
from sdlbfgs.training.launch.planning import PlannedJob

POLL_SECONDS = 2.0


class Progress:
    """Counts the jobs that have ended, and takes those to come to be as long as they were."""

    def __init__(self, sweep_folder: Path, clock: Callable[[], float] = time.monotonic) -> None:
        self.total = 0  # which grows if more jobs are launched than were expected
        self._folder = sweep_folder
        self._clock = clock
        self._shown: set[str] = set()
        self._made = 0
        self._seconds = 0.0  # spent on the jobs that were made, and not reused
        self._last_time = clock()

    def begin(self, count: int) -> None:
        """Notes that so many jobs are launched now."""
        self.total = max(self.total, len(self._shown) + count)
        self._last_time = self._clock()

    def show(self, job: PlannedJob, outcome: Outcome) -> None:
        if job.folder in self._shown:
            return
        self._shown.add(job.folder)
        now = self._clock()
        if not outcome.is_reused:
            self._made += 1
            self._seconds += now - self._last_time
        self._last_time = now
        to_come = self.total - len(self._shown)
        left = f", about {_duration(self._seconds / self._made * to_come)} left" if self._made and to_come else ""
        print(f"[{len(self._shown)}/{self.total}{left}] {outcome.name or job.folder}: {outcome.summary}", flush=True)

    @contextmanager
    def following(self, jobs: list[PlannedJob]) -> Iterator[None]:
        """Watches the folders of jobs that run elsewhere, since a launcher tells nothing until all have ended."""
        folders = [(job, RunFolder(self._folder / job.folder)) for job in jobs]
        waiting = [(job, folder) for job, folder in folders if not folder.result_file.exists()]
        is_over = threading.Event()

        def follow() -> None:
            while not is_over.wait(POLL_SECONDS):
                for job, folder in waiting:
                    if job.folder not in self._shown and folder.result_file.exists():
                        with suppress(UserError):
                            self._show_if_over(job, folder)

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            is_over.set()
            thread.join()

    def _show_if_over(self, job: PlannedJob, folder: RunFolder) -> None:
        outcome = Outcome.of(folder.read_result(), job.values["tune"])
        if outcome.status not in ("interrupted", "unfinished"):  # it may yet be requeued
            self.show(job, outcome)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
