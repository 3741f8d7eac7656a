"""Puts the `Trainer` of a run together with its callbacks, and takes it through training and testing."""

from contextlib import ExitStack, suppress
from typing import Any

import torch

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.process_group import leave_group_at_exit
from sdlbfgs.notices import say
from sdlbfgs.run_folder.columns import answer_row
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.callbacks.budget import BudgetKeeper
from sdlbfgs.training.callbacks.checkpoints import Checkpoints
from sdlbfgs.training.callbacks.clipping import Clipping
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.callbacks.own_budget import OwnBudget
from sdlbfgs.training.callbacks.resuming import Resuming
from sdlbfgs.training.callbacks.writer import Writer
from sdlbfgs.training.config.packages import lightning_of, misconfiguration_of
from sdlbfgs.training.evaluation.best import Best, best_of
from sdlbfgs.training.evaluation.evaluator import check_model
from sdlbfgs.training.evaluation.held_out_loaders import NoBatches, test_loaders, validation_loaders
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.evaluation.watched import check_tuned_metric
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.own_batches import OwnBatches
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.loop.signals import Interrupted, StopRequest
from sdlbfgs.training.loop.takeover import Takeover
from sdlbfgs.training.loop.trainer import make_trainer
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.methods.groups import Group
from sdlbfgs.training.run.additions import own_callbacks, own_loggers, place_checkpoints
from sdlbfgs.training.run.checkpoint_io import CheckpointFiles
from sdlbfgs.training.run.introduction import introduction
from sdlbfgs.training.run.result import describe_result, stop_reason
from sdlbfgs.training.storage.checkpoint import Checkpoint
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.tracking import Tracker, wandb_logger

_LAST_HOOKS = {"on_train_end", "on_fit_end"}


class Coordinator(RunCallback):
    """Puts a stock `Trainer` together with the run's callbacks, and starts them in their order."""

    def __init__(
        self, job: Job, problem: TrainingProblem, checkpoint: Checkpoint | None, tracker: Tracker, cleanup: ExitStack
    ) -> None:
        config = job.config
        lightning = lightning_of(problem.module)
        course = Course(config, problem)
        own_loader = problem.dataset.loader
        course.batches = OwnBatches(course, own_loader) if own_loader else StepLoader(course)
        course.bad_steps.take_over_warnings()
        self._lightning = lightning
        self._job = job
        self._cleanup = cleanup
        self._has_started = False
        self.course = course
        self.logged = Logged(course, wandb_logger(lightning, tracker), own_loggers(lightning, job))
        self._tracker = tracker
        self.budget = OwnBudget(course) if config.is_own else BudgetKeeper(course)
        self.evaluations = Evaluations(course, self.logged)
        stop = StopRequest(job.requeue_signal)
        self.checkpoints = Checkpoints(job, course, self.evaluations, self.logged, stop)
        self._files = files = CheckpointFiles(problem, config.is_own)
        self._own_callbacks = own_callbacks(lightning, job)
        self._stop_reason = ""
        self._best: Best | None = None
        self._resuming = None
        if checkpoint:
            files.loaded = files.for_module(checkpoint)
            self._resuming = Resuming(checkpoint, job, course, self.evaluations, self.logged, self.checkpoints)
        self._takeover = None if config.is_own else Takeover(course, checkpoint and checkpoint[RUN]["groups"])
        self._validation = validation_loaders(course)
        self.trainer = self._make_trainer()
        self.trainer.strategy.checkpoint_io = files
        cleanup.enter_context(stop)

    def fit(self) -> str:
        """Trains and tests, and returns the status."""
        try:
            self._train()
            self._stop_reason = stop_reason(self.course)  # before the best checkpoint resets the callbacks
            self._test()
        except Diverged:
            return "diverged"
        except Interrupted:
            return "interrupted"
        except misconfiguration_of(self._lightning) as error:
            raise UserError(f"Lightning refused to go on: {' '.join(str(error).split())}") from error
        except RuntimeError as error:
            if self._resuming and "in loading state_dict" in str(error):
                raise UserError(
                    "The model's code has changed since this run began. Restore it, or start a new run."
                ) from error
            raise
        return "finished"

    def _train(self) -> None:
        course = self.course
        trainer = self.trainer
        data_module = course.problem.dataset.data_module
        if course.problem.lends_loaders:
            if data_module is not None:
                internals.set_up_already(data_module)
            trainer.fit(course.module, datamodule=data_module, ckpt_path=self._job.checkpoint)
        else:
            trainer.fit(course.module, course.batches.for_trainer(), self._validation, ckpt_path=self._job.checkpoint)
        if self._resuming and not self._has_started:  # it had nothing left to do
            course.is_over |= not self._resuming.has_ended
            self._resuming.restore_answer()
            self._take_folder(self.evaluations.rows)
        elif course.config.is_own and any(_LAST_HOOKS.intersection(own_methods(each)) for each in self._hook_owners()):
            self.checkpoints.save(trainer)  # those hooks come after ours, and may have changed the weights

    def _hook_owners(self) -> list[Any]:
        return [self.course.module, *self.trainer.callbacks]

    def _test(self) -> None:
        course = self.course
        trainer = self.trainer
        self._best = best = best_of(self._own_callbacks.get("best_checkpoint"))
        self.evaluations.best_step = best.step if best else None
        loaders = test_loaders(course)
        if loaders is None:
            return
        # `setup` attaches these two again, and says why that must wait until then.
        trainer.loggers = []
        trainer.datamodule = None
        data = (
            {"datamodule": course.problem.dataset.data_module}
            if course.problem.lends_loaders
            else {"dataloaders": loaders}
        )
        if best:
            for callback in trainer.checkpoint_callbacks:  # which must keep what they have learnt since
                best.checkpoint.get("callbacks", {}).pop(callback.state_key, None)
            self._files.loaded = self._files.for_module(best.checkpoint)
        with course.showing_answer():
            trainer.test(course.module, verbose=False, ckpt_path=best and best.file, **data)

    def conclude(self, status: str) -> dict[str, Any]:
        """Writes the last row and the curves. `result.json` comes last, so a run that has one has all its files."""
        rows = self.evaluations.rows
        self.evaluations.write_last_row()
        if status == "finished":
            check_tuned_metric(self._job.config.tune.metric, answer_row(rows, self.evaluations.best_step))
        result = describe_result(self._job, self.course, status, rows, self._stop_reason, self._best)
        if self.evaluations.writer:
            for logger in self.logged.loggers[1:]:
                logger.finalize("success" if result["status"] == "finished" else "failed")
            if self._best:
                self._job.folder.write_rows(rows)  # its row has gained the test's figures
            if not self._job.config.tune.stage:  # a study's report draws the curves of its runs
                self._draw_curves(rows)
            self._job.folder.write_result(result)
        return result

    def _draw_curves(self, rows: list[Any]) -> None:
        from sdlbfgs.report.run_figure import save_run_curves  # matplotlib would delay the first step

        title = f"{self._job.config.optimizer['name']} on {self.course.problem.dataset.title}"
        save_run_curves(rows, title, self._job.folder.curves_file)

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        """Attaches the loggers and the data module.

        If the trainer had them any earlier, it would start the loggers before the run is checked, and would set the
        data module up a second time.
        """
        problem = self.course.problem
        trainer.loggers = list(self.logged.loggers)
        if problem.dataset.data_module is not None and not problem.lends_loaders:
            internals.attach_data_module(trainer, problem.dataset.data_module)
        place_checkpoints(trainer.checkpoint_callbacks, self._job.folder)
        if self._resuming and stage == "fit":
            self._resuming.follow_best_checkpoints(trainer.checkpoint_callbacks)

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        config = self._job.config
        course = self.course
        if trainer.world_size > 1:
            leave_group_at_exit()
        if config.is_own:
            course.build([Group(list(module.parameters()))])
        elif trainer.global_rank:
            torch.manual_seed(config.seed + trainer.global_rank)  # for dropout
        if trainer.is_global_zero:
            notes = self._takeover.notes if self._takeover else []
            for line in (*introduction(config, course.problem, course.main), *notes):
                say(line)
        if self._resuming:
            self._resuming.restore_method()
        self.budget.start(trainer)
        if self._resuming:
            self._resuming.restore_counters(trainer)
        if self._takeover:
            self._takeover.capture()
        elif config.trainer.capture is True and module.device.type != "cpu":
            raise UserError(
                "optimizer=own leaves the steps to Lightning, so they cannot be captured. Set trainer.capture=false."
            )

    def on_between_steps(self, trainer: Any) -> None:
        """Refuses before the first step what cannot work, and only then takes the run folder."""
        if self._has_started:
            return
        earlier_rows = list(self.evaluations.rows)
        check_model(self.course)
        self.budget.check_first_step()
        self.evaluations.start(trainer)
        self._take_folder(earlier_rows)

    def _take_folder(self, rows: list[Any]) -> None:
        self._has_started = True
        if self.trainer.is_global_zero:
            if self._job.config.wandb.mode == "online":
                _ = self._tracker.run  # so that a failed login leaves the folder as it was
            self.evaluations.writer = Writer(self._job, self.course.meter, self.logged, rows, self._cleanup)
            self._tracker.begin(rows, self.course.problem.hyperparameters)
            if self._resuming:
                self._resuming.copy_best_checkpoints()

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if not isinstance(exception, Diverged):
            return
        while True:  # the steps that a device has taken since may each have diverged too
            with suppress(Diverged):
                self.course.wait_for_device()
                break
        self.course.settle()
        self.evaluations.record()
        self.evaluations.add_logged(trainer)
        self.checkpoints.save(trainer)

    def _make_trainer(self) -> Any:
        lightning = self._lightning
        config = self._job.config
        course = self.course
        batches = course.batches if isinstance(course.batches, OwnBatches) else None
        candidates = self._resuming, batches, self, self.budget, self.evaluations, self.checkpoints
        ours: list[RunCallback] = [callback for callback in candidates if callback]
        callbacks: list[Any] = list(ours)
        if config.trainer.gradient_clip_val and not config.is_own:
            algorithm = config.trainer.gradient_clip_algorithm or "norm"
            callbacks.append(Clipping(course, config.trainer.gradient_clip_val, algorithm))
        callbacks += self._own_callbacks.values()
        trainer = make_trainer(
            lightning,
            config,
            callbacks=callbacks,
            default_root_dir=self._job.folder.path,
            num_sanity_val_steps=0 if config.is_as_stock else -1,  # the first row is a whole validation too
            use_distributed_sampler=config.is_own and not course.problem.dataset.held_out_rows,
            enable_checkpointing=any(isinstance(each, lightning.callbacks.Checkpoint) for each in callbacks),
            enable_progress_bar=any(isinstance(each, lightning.callbacks.ProgressBar) for each in callbacks),
        )
        if isinstance(self._validation, NoBatches):
            trainer.limit_val_batches = 1.0  # a user's 0 would also turn off the validations that make our rows

        def before_batch(batch_idx: int) -> None:
            if course.batches.begins_step(batch_idx):
                for callback in ours:
                    callback.on_between_steps(trainer)
            if batches:
                batches.await_batch(batch_idx)

        internals.call_before_each_batch(trainer, before_batch)
        internals.keep_workers_alive(trainer)
        if batches:
            internals.call_before_iterating(trainer, batches.note_iteration)
            internals.show_each_batch(trainer, batches.measure)
        if self._takeover:
            self._takeover.prepare(trainer)
        return trainer
