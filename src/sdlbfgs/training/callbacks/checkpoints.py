"""Adds the run's state to each of Lightning's checkpoints, and writes `last.ckpt`."""

import time
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torchmetrics import Metric

from sdlbfgs.lightning.svm import SigmoidSVM
from sdlbfgs.models.calibration import fit_slope
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.signals import Interrupted, StopRequest
from sdlbfgs.training.methods.groups import places_of
from sdlbfgs.training.storage.attributes import Attributes
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.random_state import random_state


class Checkpoints(RunCallback):
    """Saves between two steps, from where a run goes on as if it had never stopped. A signal stops the run there."""

    def __init__(self, job: Job, course: Course, evaluations: Evaluations, logged: Logged, stop: StopRequest) -> None:
        self._saved_at: float | None = None  # until the first step
        self._stop = stop
        self._job = job
        self._course = course
        self._evaluations = evaluations
        self._logged = logged
        self._begun_epoch = -1
        self._has_ended = False
        self._attributes: Attributes | None = None

    def attributes(self) -> Attributes:
        """Returns what follows the module's attributes, from the start of the first epoch on."""
        self._attributes = self._attributes or Attributes(self._course.module)
        return self._attributes

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._begun_epoch = trainer.current_epoch
        self.attributes()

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
            self._evaluations.record()
            self._evaluations.add_logged(trainer)
            raise Interrupted

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._has_ended = True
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
        if not course.config.is_own:
            method_state = state["method"] if method is course.main else state["warm_start"]
            checkpoint["optimizer_states"] = [method.optimizer_state(method_state)]
        epoch, done, _ = course.batches.position()
        checkpoint[RUN] = state | {
            "config": self._job.config.model_dump(mode="json"),
            "data": course.problem.description,
            "code_version": course.problem.code_version,
            "data_version": course.problem.data_version,
            "iterate": course.iterate,
            "odds_slope": self._odds_slope() if isinstance(module, SigmoidSVM) else None,
            "rows": self._evaluations.rows,
            "groups": None if course.config.is_own else places_of(course.main.optimizer, module),
            "rates": [[group.get("lr") for group in optimizer.param_groups] for optimizer in trainer.optimizers],
            "is_trained": [parameter.requires_grad for parameter in module.parameters()],
            "batches": course.batches.place(),
            "epoch_has_begun": done > 0 or epoch == self._begun_epoch,
            "has_ended": self._has_ended,
            "is_over": course.is_over,
            "answer_note": course.answer_note,
            "logged": self._logged.latest(trainer),
            "ranks": course.objective.ranks.gather(self._state_of_rank(trainer)),
        }

    def _state_of_rank(self, trainer: Any) -> dict[str, Any]:
        """Returns what differs between the ranks, and is in no `state_dict`."""
        module = self._course.module
        is_users = "_target_" in self._job.config.model
        may_accumulate = self._job.config.is_own and not module.automatic_optimization  # over batches, by hand
        metrics = {
            name: each.metric_state | {"_update_count": each.update_count}
            for name, each in module.named_modules()
            if isinstance(each, Metric)
        }
        return {
            "random": random_state(module.device),
            "metrics": moved(metrics, torch.device("cpu")),
            "epoch_logs": moved(internals.epoch_logs(trainer), torch.device("cpu")),
            "callback_metrics": moved(self._logged.of_callbacks(trainer), torch.device("cpu")),
            "attributes": moved(self.attributes().changed(), torch.device("cpu")) if is_users else {},
            "gradients": moved([each.grad for each in module.parameters()], torch.device("cpu"))
            if may_accumulate
            else [],
            "loader": self._course.batches.rank_state(),
        }

    def _odds_slope(self) -> float:
        """Returns the slope by which a predictor turns the SVM's scores into probabilities."""
        course = self._course
        feed = course.evaluated.get("val") or course.train
        with course.evaluator.evaluating():
            return fit_slope(course.module, feed.batch_of, feed.size, is_held_out="val" in course.evaluated)


def moved(values: Any, device: torch.device) -> Any:
    return apply_to_collection(values, torch.Tensor, lambda tensor: tensor.detach().to(device))
