"""What the first rank shows and writes while a run goes on."""

from contextlib import ExitStack, suppress

from filelock import FileLock, Timeout
from tqdm import tqdm

from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.run_folder import Row, writing
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.tracking import tracking


class Writer:
    def __init__(self, job: Job, problem: Problem, rows: list[Row], cleanup: ExitStack) -> None:
        """Takes the run folder, and sets it back to `rows`. This is the first thing that changes the folder."""
        self._folder, self._meter, self._rows = job.folder, problem.meter, rows
        self._lock(cleanup)
        job.check_folder_is_free()
        self._log = cleanup.enter_context(tracking(job.config, job.folder.path, job.group))
        with writing(job.folder.result_file):
            job.folder.result_file.unlink(missing_ok=True)
        job.folder.write_config(job.config.model_dump(mode="json"))
        job.folder.write_rows(rows)
        for row in rows:  # an offline W&B run cannot be reopened, so the new one gets the whole curve
            self._log(row)
        bar = tqdm(
            total=self._meter.max_sfo, initial=self._meter.sfo, unit=" SFO", unit_scale=True, leave=False, disable=None
        )
        self._bar = cleanup.enter_context(bar)

    def _lock(self, cleanup: ExitStack) -> None:
        """The system releases the lock when the process ends, however it ends."""
        path = self._folder.path
        with writing(path), suppress(NotImplementedError):  # some network file systems have no locks
            path.mkdir(parents=True, exist_ok=True)
            try:
                cleanup.enter_context(FileLock(path / ".lock").acquire(blocking=False))
            except Timeout:
                raise UserError(f"Another process is training in {path}. Wait for it, or stop it.") from None

    def write_last_row(self, replaces: bool) -> None:
        row = self._rows[-1]
        if replaces or len(self._rows) == 1 or row.keys() != self._rows[-2].keys():
            self._folder.write_rows(self._rows)
        else:
            self._folder.append_row(row)
        self._log(row)
        self._bar.set_postfix_str(f"objective {row['train_loss']:.6g}", refresh=False)

    def show_progress(self) -> None:
        self._bar.update(self._meter.sfo - self._bar.n)
