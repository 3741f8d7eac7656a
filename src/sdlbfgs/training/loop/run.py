"""Makes one run, or one rank of it, from its config to its finished folder."""

import time
import warnings
from contextlib import ExitStack, suppress
from typing import Any

import torch
from pytorch_lightning import Callback

from sdlbfgs.errors import UserError
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.watch import RAN_AWAY
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.callbacks.budget import BudgetKeeper, too_small_budget
from sdlbfgs.training.callbacks.checkpoints import Checkpoints
from sdlbfgs.training.callbacks.clipping import Clipping
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.config.additions import own_callbacks, own_loggers, place_checkpoints
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.build import build_problem
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.held_out_loaders import NoBatches, test_loaders, validation_loaders
from sdlbfgs.training.loop.introduction import introduction
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.logged import Logged
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.loop.result import describe_result
from sdlbfgs.training.loop.signals import StopRequest
from sdlbfgs.training.loop.strategy import counting_strategy
from sdlbfgs.training.loop.trainer import lightning_of, make_trainer, misconfiguration_of, quiet_lightning
from sdlbfgs.training.loop.watched import check_tuned_metric
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_checkpoint
from sdlbfgs.training.storage.checkpoint_io import CheckpointFiles
from sdlbfgs.training.storage.job import Job, is_first_process
from sdlbfgs.training.storage.tracking import wandb_logger
from sdlbfgs.training.storage.writer import Writer

_DIVERGENCES = (Diverged, NonFiniteWarning)


class Interrupted(Exception):
    """A signal has asked the run to stop, and its checkpoint is written."""


def train(job: Job) -> dict[str, Any]:
    """Makes the run, and returns the contents of `result.json`."""
    torch.set_num_threads(job.config.threads)
    checkpoint = load_checkpoint(job.checkpoint) if job.checkpoint else None
    with ExitStack() as cleanup, quiet_lightning():
        problem = build_problem(job.config, checkpoint[RUN]["data"] if checkpoint else None)
        cleanup.callback(problem.dataset.close)
        warnings.simplefilter("error", NonFiniteWarning)
        warnings.filterwarnings("ignore", RAN_AWAY)  # a run has its curves, and its own verdict
        torch.set_flush_denormal(True)  # saturated sigmoids make denormals, which slow a step threefold
        cleanup.callback(torch.set_flush_denormal, False)
        coordinator = Coordinator(job, problem, checkpoint, cleanup)
        del checkpoint  # it is as large as the method's state, and the run frees it
        try:
            status = coordinator.fit()
            return coordinator.conclude(status)
        except Exception as error:
            if coordinator.writer:
                with suppress(UserError):
                    job.folder.write_failure(str(error) or type(error).__name__)
            raise


class Coordinator(Callback):
    """Puts the trainer together, and orders what happens between its steps. Only the first rank has a `writer`."""

    def __init__(self, job: Job, problem: TrainingProblem, checkpoint: Checkpoint | None, cleanup: ExitStack) -> None:
        lightning = lightning_of(problem.module)
        course = Course(job.config, problem)
        self._lightning = lightning
        self._job = job
        self._cleanup = cleanup
        self._has_started = False
        self.writer: Writer | None = None
        self.course = course
        self.loader = StepLoader(course)
        self.loader.before_step = self._before_step
        self.logged = Logged(course, wandb_logger(lightning, job), own_loggers(lightning, job))
        cleanup.push(lambda error, *_: self.logged.wandb.finish(exit_code=int(error is not None)))
        self.budget = BudgetKeeper(course, self.loader)
        self.evaluations = Evaluations(course, self.loader, self.logged)
        self.checkpoints = Checkpoints(job, course, self.loader, self.evaluations, self.logged)
        self._validation = validation_loaders(course)
        self.trainer = self._make_trainer()
        files = CheckpointFiles(problem)
        self.trainer.strategy.checkpoint_io = files
        # An earlier format has none of Lightning's state, so the user's hooks are not asked to load theirs from it.
        self._resumes_in_lightning = checkpoint is not None and checkpoint["format_version"] >= 4
        self.checkpoints.to_restore = files.for_module(checkpoint) if checkpoint else None
        files.loaded = checkpoint if self._resumes_in_lightning else None
        self._stop = cleanup.enter_context(StopRequest(job.requeue_signal))

    def fit(self) -> str:
        """Trains, and returns the status."""
        course = self.course
        trainer = self.trainer
        try:
            path = self._job.checkpoint if self._resumes_in_lightning else None
            trainer.fit(course.module, self.loader, self._validation, ckpt_path=path)
            loaders = test_loaders(course)
            if loaders:
                # `setup` attaches these two again, and says why that must wait until then.
                trainer.loggers = []
                trainer.datamodule = None
                trainer.test(course.module, loaders, ckpt_path=self._job.folder.checkpoint_file, verbose=False)
        except _DIVERGENCES:
            return "diverged"
        except Interrupted:
            return "interrupted"
        except misconfiguration_of(self._lightning) as error:
            raise UserError(f"Lightning refused to go on: {' '.join(str(error).split())}") from error
        return "finished"

    def conclude(self, status: str) -> dict[str, Any]:
        """Writes the last row and the curves. `result.json` comes last, so a run that has one has all its files."""
        rows = self.evaluations.rows
        self._write_row()
        if status == "finished":
            check_tuned_metric(self._job.config.tune.metric, rows[-1])
        result = describe_result(self._job, self.course, status, rows)
        if self.writer:
            from sdlbfgs.report.run_figure import save_run_curves  # matplotlib would delay the first step

            for logger in self.logged.loggers[1:]:
                logger.finalize("success" if result["status"] == "finished" else "failed")
            title = f"{self._job.config.optimizer['name']} on {self.course.problem.dataset.title}"
            save_run_curves(rows, title, self._job.folder.curves_file)
            self._job.folder.write_result(result)
        return result

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        """Attaches the loggers and the data module.

        If the trainer had them any earlier, it would start the loggers before the run is checked, and would set the
        data module up a second time.
        """
        trainer.loggers = list(self.logged.loggers)
        data_module = self.course.problem.dataset.data_module
        if data_module is not None:
            internals.attach_data_module(trainer, data_module)
        place_checkpoints(trainer.checkpoint_callbacks, self._job.folder)

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        if trainer.global_rank:
            torch.manual_seed(self._job.config.seed + trainer.global_rank)  # for dropout
        if is_first_process():
            for line in introduction(self._job.config, self.course.problem, self.course.main):
                print(line, flush=True)
        self.checkpoints.restore_method(trainer)
        self.budget.start(trainer)
        self.checkpoints.restore_counters(trainer)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        """Makes the last row and checkpoint here, since Lightning next moves the module off its device."""
        meter = self.course.meter
        if not meter.step and meter.wanted:  # a step of unknown cost was cut short
            raise too_small_budget(self.course)
        self.evaluations.make_last_row(trainer)
        self.checkpoints.save(trainer)

    def on_test_end(self, trainer: Any, module: Any) -> None:
        self.evaluations.add_logged(trainer)

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if isinstance(exception, _DIVERGENCES):
            self.course.settle()
            self.evaluations.record(trainer)
            self.evaluations.add_logged(trainer)
            self.checkpoints.save(trainer)

    def _make_trainer(self) -> Any:
        lightning = self._lightning
        keys = self._job.config.trainer
        callbacks = [self, self.budget, self.evaluations, self.checkpoints]
        if keys.gradient_clip_val:
            callbacks.append(Clipping(self.course, keys.gradient_clip_val, keys.gradient_clip_algorithm or "norm"))
        callbacks += own_callbacks(lightning, self._job)
        stock_strategy = make_trainer(lightning, self._job.config).strategy  # only a trainer can choose one
        trainer = make_trainer(
            lightning,
            self._job.config,
            strategy=counting_strategy(stock_strategy, self.course, self.loader),
            callbacks=callbacks,
            default_root_dir=self._job.folder.path,
            num_sanity_val_steps=-1,  # the first row is a whole validation too
            enable_checkpointing=any(isinstance(each, lightning.callbacks.Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, lightning.callbacks.ProgressBar) for each in callbacks),
        )
        if isinstance(self._validation, NoBatches):
            trainer.limit_val_batches = 1.0  # a user's 0 would also turn off the validations that make our rows
        return trainer

    def _before_step(self) -> bool:
        """Writes what is due, once all the hooks of the last step have run. Returns whether to take another."""
        trainer = self.trainer
        is_first = not self._has_started
        if is_first:
            self._start()
        if self.evaluations.is_open:
            self.evaluations.add_logged(trainer)
            self._write_row()
        if self.writer:
            self.writer.show_progress()
        seconds_unsaved = time.monotonic() - self.checkpoints.saved_at
        is_due = not is_first and seconds_unsaved >= self._job.config.checkpoint.seconds
        wishes = [is_due or self._stop.wants_checkpoint, self._stop.made]
        # Clocks and signals differ between ranks, so what one rank sees counts for all.
        saves, stops = self.course.objective.ranks.on_any(wishes, self.course.module.device)
        if saves or stops:
            self._stop.wants_checkpoint = False
            self.checkpoints.save(trainer)
        if stops:  # this row stays out of the checkpoint, so that a resumed run has the rows of an unbroken one
            self.evaluations.record(trainer)
            self.evaluations.add_logged(trainer)
            raise Interrupted
        return self.budget.allows_step(trainer)

    def _start(self) -> None:
        """Refuses what cannot work, and only then takes the run folder."""
        trainer = self.trainer
        evaluations = self.evaluations
        self._has_started = True
        self.checkpoints.restore_the_rest(trainer)
        earlier_rows = list(evaluations.rows)
        evaluations.check_model(trainer)
        self.budget.check_first_step()
        evaluations.start(trainer)
        if trainer.is_global_zero:
            self.writer = Writer(self._job, self.course.meter, self.logged, earlier_rows, self._cleanup)
        self.checkpoints.saved_at = time.monotonic()

    def _write_row(self) -> None:
        if self.writer:
            self.writer.write_last_row(self.evaluations.rows)
