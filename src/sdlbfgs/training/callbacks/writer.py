"""Writes a run's rows and shows its progress, on the first rank."""

from contextlib import ExitStack

from tqdm import tqdm

from sdlbfgs.run_folder.columns import Row, columns_of
from sdlbfgs.run_folder.writing import writing
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.training.storage.job import Job


class Writer:
    """Keeps the run folder, the loggers and the progress bar up to date."""

    def __init__(self, job: Job, meter: Meter, logged: Logged, rows: list[Row], cleanup: ExitStack) -> None:
        """Takes the run folder, and sets it back to `rows`. This is the first thing that changes the folder."""
        self._folder = job.folder
        self._meter = meter
        self._logged = logged
        self._count = len(rows)
        self._columns = columns_of(rows)
        cleanup.enter_context(job.folder.locked())
        job.check_folder_is_free()
        with writing(job.folder.result_file):
            job.folder.result_file.unlink(missing_ok=True)
        config = job.config.model_dump(mode="json")
        job.folder.write_config(config)
        job.folder.write_rows(rows)
        for logger in logged.loggers[1:]:  # the first is W&B's, which gets the config when it starts
            logger.log_hyperparams(config)
        bar = tqdm(total=meter.max_sfo, initial=meter.sfo, unit=" SFO", unit_scale=True, leave=False, disable=None)
        self._bar = cleanup.enter_context(bar)

    def write_last_row(self, rows: list[Row]) -> None:
        """Writes a row that is new, or that has taken the place of the last one."""
        row = rows[-1]
        if len(rows) > self._count and columns_of([row]) == self._columns:
            self._folder.append_row(row)
        else:
            self._folder.write_rows(rows)
            self._columns = columns_of(rows)
        self._count = len(rows)
        self._logged.send_row(row)
        self._bar.set_postfix_str(f"objective {row['train_loss']:.6g}", refresh=False)

    def show_progress(self) -> None:
        self._bar.update(self._meter.sfo - self._bar.n)
