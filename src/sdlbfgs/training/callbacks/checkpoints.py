"""Adds the run's state to each of Lightning's checkpoints, writes `last.ckpt`, and takes a run up again."""

import copy
import time
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torchmetrics import Metric

from sdlbfgs.lightning.svm import SigmoidSVM
from sdlbfgs.models.calibration import fit_slope
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.callbacks.between_steps import RunCallback
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.logged import Logged
from sdlbfgs.training.loop.signals import Interrupted, StopRequest
from sdlbfgs.training.storage.checkpoint import Checkpoint
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.random_state import random_state, restore_random_state


class Checkpoints(RunCallback):
    """Saves between two steps, from where a run goes on as if it had never stopped. A signal stops the run there.

    A run resumes by `restore_method`, `restore_counters` and `restore_the_rest`, in that order.
    """

    def __init__(
        self, job: Job, course: Course, loader: StepLoader, evaluations: Evaluations, logged: Logged, stop: StopRequest
    ) -> None:
        self.to_restore: Checkpoint | None = None
        self._saved_at: float | None = None  # until the first step
        self._stop = stop
        self._job = job
        self._course = course
        self._loader = loader
        self._evaluations = evaluations
        self._logged = logged
        self._epoch_has_begun = False
        # The module's and the callbacks' state, from before a resumed epoch runs its first hooks a second time.
        self._before_hooks: tuple[dict[str, Any], list[dict[str, Any]]] | None = None

    def on_train_epoch_start(self, *_: Any) -> None:
        self._epoch_has_begun = True

    def on_train_epoch_end(self, *_: Any) -> None:
        step_in_epoch = self._course.position()[1]
        self._epoch_has_begun = step_in_epoch > 0  # a larger budget would go on within this epoch

    def on_between_steps(self, trainer: Any) -> None:
        course = self._course
        stop = self._stop
        if self._saved_at is None:
            self._saved_at = time.monotonic()
            is_due = False
        else:
            is_due = time.monotonic() - self._saved_at >= self._job.config.checkpoint.seconds
        # Clocks and signals differ between ranks, so what one rank sees counts for all.
        saves, stops = course.objective.ranks.on_any([is_due or stop.wants_checkpoint, stop.made], course.clock.device)
        if saves or stops:
            stop.wants_checkpoint = False
            self.save(trainer)
        if stops:  # this row stays out of the checkpoint, so that a resumed run has the rows of an unbroken one
            self._evaluations.record(trainer)
            self._evaluations.add_logged(trainer)
            raise Interrupted

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self.save(trainer)

    def save(self, trainer: Any) -> None:
        self._course.wait_for_device()
        with self._course.showing_answer():
            trainer.save_checkpoint(self._job.folder.checkpoint_file, weights_only=False)
        self._saved_at = time.monotonic()

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        course = self._course
        course.wait_for_device()
        state = course.state_dict()
        method = course.method
        method_state = state["method"] if method is course.main else state["warm_start"]
        checkpoint["optimizer_states"] = [method.optimizer_state(method_state)]
        checkpoint[RUN] = state | {
            "config": self._job.config.model_dump(mode="json"),
            "data": course.problem.description,
            "iterate": course.iterate,
            "odds_slope": self._odds_slope() if isinstance(module, SigmoidSVM) else None,
            "rows": self._evaluations.rows,
            "epoch_has_begun": self._epoch_has_begun,
            "logged": self._logged.latest(trainer),
            "ranks": course.objective.ranks.gather(self._state_of_rank(trainer)),
        }

    def restore_method(self, trainer: Any) -> None:
        """Restores what Lightning does not, which includes the weights if the checkpoint is from before format 4."""
        if not self.to_restore:
            return
        course = self._course
        run = self.to_restore[RUN]
        if not trainer.ckpt_path:
            trainer.strategy.load_model_state_dict(self.to_restore)
        if run["iterate"]:
            course.module.load_state_dict(run["iterate"], strict=False)
        course.load_state_dict(run)
        self._evaluations.rows += run["rows"]
        self._logged.restore(run["logged"])
        for key in ("method", "warm_start", "draw"):  # these are large, and the course now has its own copies
            del run[key]
        self.to_restore["optimizer_states"] = []

    def restore_counters(self, trainer: Any) -> None:
        """Sets Lightning's counts of epochs, batches and steps to where the run stands."""
        if not self.to_restore:
            return
        course = self._course
        batches_in_step = self._loader.batches_in_step
        epoch, step_in_epoch = course.position()
        internals.set_progress(
            trainer,
            epoch=epoch,
            batch_in_epoch=step_in_epoch * batches_in_step,
            batches=course.meter.step * batches_in_step,
            steps=course.meter.step,
        )
        if self.to_restore[RUN]["epoch_has_begun"]:
            callbacks = [callback.state_dict() for callback in trainer.callbacks]
            self._before_hooks = copy.deepcopy((course.module.state_dict(), callbacks))

    def restore_the_rest(self, trainer: Any) -> None:
        """Ends the restoring, just before the first step.

        The hooks at the start of training and of the epoch have run again, so that whatever they set up is there.
        What they did a second time to saved state is undone here.
        """
        checkpoint = self.to_restore
        self.to_restore = None
        if not checkpoint:
            return
        module = self._course.module
        run = checkpoint[RUN]
        if self._before_hooks:
            weights, callback_states = self._before_hooks
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(weights, strict=False)
            for callback, state in zip(trainer.callbacks, callback_states, strict=True):
                if state:
                    callback.load_state_dict(state)
            self._before_hooks = None
        if trainer.global_rank < len(run["ranks"]):
            self._restore_rank(trainer, run["ranks"][trainer.global_rank])

    def _state_of_rank(self, trainer: Any) -> dict[str, Any]:
        """Returns what differs between the ranks, and is in no `state_dict`."""
        module = self._course.module
        metrics = {
            name: each.metric_state | {"_update_count": each.update_count}
            for name, each in module.named_modules()
            if isinstance(each, Metric)
        }
        return {
            "random": random_state(module.device),
            "metrics": _moved(metrics, torch.device("cpu")),
            "epoch_logs": _moved(internals.epoch_logs(trainer), torch.device("cpu")),
            "callback_metrics": _moved(dict(trainer.callback_metrics), torch.device("cpu")),
        }

    def _restore_rank(self, trainer: Any, state: dict[str, Any]) -> None:
        module = self._course.module
        for name, attributes in _moved(state["metrics"], module.device).items():
            vars(module.get_submodule(name)).update(attributes, _computed=None)
        internals.restore_epoch_logs(trainer, state["epoch_logs"])
        trainer.callback_metrics.update(state["callback_metrics"])
        restore_random_state(module.device, state["random"])

    def _odds_slope(self) -> float:
        """Returns the slope by which a predictor turns the SVM's scores into probabilities."""
        course = self._course
        feed = course.evaluated.get("val") or course.train
        with course.evaluator.evaluating():
            return fit_slope(course.module, feed.batch_of, feed.size, is_held_out="val" in course.evaluated)


def _moved(values: Any, device: torch.device) -> Any:
    return apply_to_collection(values, torch.Tensor, lambda tensor: tensor.detach().to(device))
