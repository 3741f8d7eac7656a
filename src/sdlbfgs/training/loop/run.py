"""Makes one run, or one rank of it, from its config to its finished folder."""

import warnings
from contextlib import ExitStack, suppress
from typing import Any

import torch
from pytorch_lightning import Callback

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.objective import Loss
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.watch import RAN_AWAY
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.callbacks.between_steps import RunCallback
from sdlbfgs.training.callbacks.budget import BudgetKeeper
from sdlbfgs.training.callbacks.checkpoints import Checkpoints
from sdlbfgs.training.callbacks.clipping import Clipping
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.config.additions import own_callbacks, own_loggers, place_checkpoints
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.automatic import AutomaticSteps
from sdlbfgs.training.loop.build import build_problem
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.held_out_loaders import NoBatches, test_loaders, validation_loaders
from sdlbfgs.training.loop.introduction import introduction
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.logged import Logged
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.loop.result import describe_result
from sdlbfgs.training.loop.signals import Interrupted, StopRequest
from sdlbfgs.training.loop.steps import RunTraining
from sdlbfgs.training.loop.trainer import lightning_of, make_trainer, misconfiguration_of, quiet_lightning
from sdlbfgs.training.loop.watched import check_tuned_metric
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_checkpoint
from sdlbfgs.training.storage.checkpoint_io import CheckpointFiles
from sdlbfgs.training.storage.job import Job, is_first_process
from sdlbfgs.training.storage.tracking import wandb_logger
from sdlbfgs.training.storage.writer import Writer

_DIVERGENCES = (Diverged, NonFiniteWarning)
# Whether `trainer.capture=auto` captures the built-in problems. It waits until a GPU has passed the tests.
AUTO_CAPTURES = False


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
            if coordinator.evaluations.writer:
                with suppress(UserError):
                    job.folder.write_failure(str(error) or type(error).__name__)
            raise


class Coordinator(RunCallback):
    """Puts a stock `Trainer` together with the run's callbacks, and starts them in their order."""

    def __init__(self, job: Job, problem: TrainingProblem, checkpoint: Checkpoint | None, cleanup: ExitStack) -> None:
        lightning = lightning_of(problem.module)
        course = Course(job.config, problem)
        self._lightning = lightning
        self._job = job
        self._cleanup = cleanup
        self._has_started = False
        self.course = course
        self.loader = StepLoader(course)
        self.logged = Logged(course, wandb_logger(lightning, job), own_loggers(lightning, job))
        cleanup.push(lambda error, *_: self.logged.wandb.finish(exit_code=int(error is not None)))
        self.budget = BudgetKeeper(course, self.loader)
        self.evaluations = Evaluations(course, self.loader, self.logged)
        stop = StopRequest(job.requeue_signal)
        self.checkpoints = Checkpoints(job, course, self.loader, self.evaluations, self.logged, stop)
        self._validation = validation_loaders(course)
        self.trainer = self._make_trainer()
        files = CheckpointFiles(problem)
        self.trainer.strategy.checkpoint_io = files
        # An earlier format has none of Lightning's state, so the user's hooks are not asked to load theirs from it.
        self._resumes_in_lightning = checkpoint is not None and checkpoint["format_version"] >= 4
        self.checkpoints.to_restore = files.for_module(checkpoint) if checkpoint else None
        files.loaded = checkpoint if self._resumes_in_lightning else None
        cleanup.enter_context(stop)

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
        except RuntimeError as error:
            if self.checkpoints.to_restore and "in loading state_dict" in str(error):
                raise UserError(
                    "The model's code has changed since this run began. Restore it, or start a new run."
                ) from error
            raise
        return "finished"

    def conclude(self, status: str) -> dict[str, Any]:
        """Writes the last row and the curves. `result.json` comes last, so a run that has one has all its files."""
        rows = self.evaluations.rows
        self.evaluations.write_last_row()
        if status == "finished":
            check_tuned_metric(self._job.config.tune.metric, rows[-1])
        result = describe_result(self._job, self.course, status, rows)
        if self.evaluations.writer:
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
        capture = self._job.config.trainer.capture
        if capture is True or (capture == "auto" and AUTO_CAPTURES and self._is_built_in()):
            self._training.capture(is_required=capture is True)

    def on_between_steps(self, trainer: Any) -> None:
        """Refuses before the first step what cannot work, and only then takes the run folder."""
        if self._has_started:
            return
        evaluations = self.evaluations
        self._has_started = True
        self.checkpoints.restore_the_rest(trainer)
        earlier_rows = list(evaluations.rows)
        evaluations.check_model(trainer)
        self.budget.check_first_step()
        evaluations.start(trainer)
        if trainer.is_global_zero:
            evaluations.writer = Writer(self._job, self.course.meter, self.logged, earlier_rows, self._cleanup)

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if not isinstance(exception, _DIVERGENCES):
            return
        while True:  # the steps that a device has taken since may each have diverged too
            with suppress(*_DIVERGENCES):
                self.course.wait_for_device()
                break
        self.course.settle()
        self.evaluations.record(trainer)
        self.evaluations.add_logged(trainer)
        self.checkpoints.save(trainer)

    def _make_trainer(self) -> Any:
        lightning = self._lightning
        keys = self._job.config.trainer
        ours: list[RunCallback] = [self, self.budget, self.evaluations, self.checkpoints]
        callbacks: list[Any] = list(ours)
        if keys.gradient_clip_val:
            callbacks.append(Clipping(self.course, keys.gradient_clip_val, keys.gradient_clip_algorithm or "norm"))
        callbacks += own_callbacks(lightning, self._job)
        trainer = make_trainer(
            lightning,
            self._job.config,
            callbacks=callbacks,
            default_root_dir=self._job.folder.path,
            num_sanity_val_steps=-1,  # the first row is a whole validation too
            enable_checkpointing=any(isinstance(each, lightning.callbacks.Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, lightning.callbacks.ProgressBar) for each in callbacks),
        )
        if isinstance(self._validation, NoBatches):
            trainer.limit_val_batches = 1.0  # a user's 0 would also turn off the validations that make our rows

        def between_steps(batch_idx: int) -> None:
            if self.loader.begins_step(batch_idx):
                for callback in ours:
                    callback.on_between_steps(trainer)

        internals.call_before_each_batch(trainer, between_steps)
        internals.leave_to_the_run(trainer)
        # A function, and no bound method, so that a callback's deep copy of the module does not copy the whole run.
        self.course.module.configure_optimizers = lambda: self._configure_optimizers()
        return trainer

    def _configure_optimizers(self) -> Any:
        """Takes the place of the module's hook, once. Only by then has the module its layers and its device."""
        course = self.course
        trainer = self.trainer
        del course.module.configure_optimizers
        course.build()
        self._training = RunTraining(course, self.loader)
        if isinstance(course.module, ClosureModule):
            course.module._train_with(self._training)
        else:
            AutomaticSteps(trainer.strategy, course, self.loader, self._training)
        internals.trim_each_step(trainer)
        if not course.train.needs_transfer:
            internals.leave_batches_in_place(trainer)
        # A small model's gradient costs less than Lightning's call of a hook, so hooks that nobody has are left out.
        has_listener = any(
            type(each).on_before_optimizer_step is not Callback.on_before_optimizer_step for each in trainer.callbacks
        )
        if course.problem.has_own_hooks or has_listener or trainer.scaler:
            course.objective.after_call = self._after_call
        return course.method.optimizer

    def _after_call(self, value: Loss) -> None:
        """Unscales the gradient and runs the hooks that Lightning runs after each call of a closure."""
        trainer = self.trainer
        if value is not None and trainer.scaler:
            trainer.scaler.unscale_(trainer.optimizers[0])
        internals.run_step_hooks(trainer, trainer.optimizers[0])

    def _is_built_in(self) -> bool:
        config = self._job.config
        return not any("_target_" in section for section in (config.model, config.dataset, config.optimizer))
