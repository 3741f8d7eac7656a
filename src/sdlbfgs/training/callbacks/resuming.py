"""Takes a run up again from a checkpoint, so that it goes on as if it had never stopped."""

import copy
import shutil
from pathlib import Path
from typing import Any

from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.run_folder.writing import writing
from sdlbfgs.training.callbacks.checkpoints import Checkpoints, moved
from sdlbfgs.training.callbacks.evaluations import Evaluations
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.storage.checkpoint import Checkpoint
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.random_state import restore_random_state


class Resuming(RunCallback):
    """Restores what Lightning does not.

    The hooks at the start of training, and of an epoch that had begun, run again so that whatever they set up is there.
    What they do a second time to saved state is then undone.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        job: Job,
        course: Course,
        evaluations: Evaluations,
        logged: Logged,
        saving: Checkpoints,
    ) -> None:
        self._checkpoint = checkpoint
        self._run = checkpoint[RUN]
        self._job = job
        self._course = course
        self._evaluations = evaluations
        self._logged = logged
        self._saving = saving
        self._files_to_copy: dict[Path, Path] = {}
        self._is_due = True  # until the state that hooks may change has been restored
        self._has_stepped = False
        # A run that had ended, and was killed before it wrote its result, goes on only if it gets another budget.
        self.has_ended = self._run["has_ended"] and self._run["config"]["budget"] == job.config.budget.model_dump()

    def follow_best_checkpoints(self, callbacks: list[Any]) -> None:
        """Tells each `ModelCheckpoint` where its files are now. It would forget its best score in another folder."""
        assert self._job.checkpoint
        for callback in callbacks:
            state = self._checkpoint.get("callbacks", {}).get(callback.state_key)
            if not state or state.get("dirpath") in (None, callback.dirpath):
                continue
            old_home = Path(state["dirpath"])

            def relocated(path: str, old_home: Path = old_home, home: Path = Path(callback.dirpath)) -> str:
                if not path or not Path(path).is_relative_to(old_home):
                    return path
                name = Path(path).relative_to(old_home)
                self._files_to_copy[home / name] = self._job.checkpoint.parent / name  # type: ignore[union-attr]
                return str(home / name)

            state.update({key: relocated(value) for key, value in state.items() if key.endswith("_model_path")})
            state["best_k_models"] = {relocated(path): score for path, score in state["best_k_models"].items()}
            state["dirpath"] = callback.dirpath

    def copy_best_checkpoints(self) -> None:
        """Brings those files along, once the run has taken its folder."""
        for target, source in self._files_to_copy.items():
            if source.exists() and not target.exists():
                with writing(target):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(source, target)

    def restore_method(self) -> None:
        course = self._course
        run = self._run
        if run["iterate"] and not self.has_ended:
            course.module.load_state_dict(run["iterate"], strict=False)
        self._restore_frozen()
        course.load_state_dict(run)
        course.batches.set_place(run["batches"])
        self._evaluations.rows += run["rows"]
        self._logged.restore(run["logged"])
        for key in ("method", "warm_start", "draw"):  # these are large, and the course now has its own copies
            del run[key]
        if not course.config.is_own:
            self._checkpoint["optimizer_states"] = []

    def restore_counters(self, trainer: Any) -> None:
        """Sets Lightning's counts of epochs, batches and steps to where the run stands."""
        course = self._course
        epoch, done, total = course.batches.position()
        internals.set_progress(trainer, epoch, done, total, course.meter.step)
        callbacks = [callback.state_dict() for callback in trainer.callbacks]
        self._before_hooks = copy.deepcopy((course.module.state_dict(), callbacks))
        if self.has_ended:
            course.is_over = self._run["is_over"]
            course.answer_note = self._run["answer_note"]
            internals.stop_at_once(trainer)

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        if self._is_due and not self._run["epoch_has_begun"]:
            self._undo_hooks(trainer)

    def on_between_steps(self, trainer: Any) -> None:
        if self._has_stepped:
            return
        self._has_stepped = True
        internals.end_restart(trainer)
        if self._is_due:
            self._undo_hooks(trainer)
        else:
            self._course.batches.begin_anew(trainer)

    def restore_answer(self) -> None:
        """Gives the module of a run that had ended the state that it is tested in."""
        self._course.module.load_state_dict(self._checkpoint["state_dict"], strict=False)
        state = self._state_of_rank()
        if state:
            self._saving.attributes().restore(state["attributes"])
            restore_random_state(self._course.module.device, state["random"])

    def _undo_hooks(self, trainer: Any) -> None:
        self._is_due = False
        module = self._course.module
        weights, callback_states = self._before_hooks
        module.on_load_checkpoint(self._checkpoint)
        module.load_state_dict(weights, strict=False)
        for callback, saved in zip(trainer.callbacks, callback_states, strict=True):
            if saved:
                callback.load_state_dict(saved)
        for config, saved in zip(trainer.lr_scheduler_configs, self._checkpoint["lr_schedulers"], strict=False):
            config.scheduler.load_state_dict(copy.deepcopy(saved))
        for optimizer, rates in zip(trainer.optimizers, self._run["rates"], strict=False):
            for group, rate in zip(optimizer.param_groups, rates, strict=False):
                group.update({} if rate is None else {"lr": rate})
        self._restore_frozen()
        state = self._state_of_rank()
        self._course.batches.go_on(trainer, state and state["loader"], self._run["epoch_has_begun"])
        if state:
            self._restore_rank(trainer, state)
        self._checkpoint.clear()  # it is as large as the model and its optimizer
        del self._before_hooks

    def _restore_frozen(self) -> None:
        for parameter, is_trained in zip(self._course.module.parameters(), self._run["is_trained"], strict=False):
            parameter.requires_grad_(is_trained)

    def _state_of_rank(self) -> dict[str, Any] | None:
        rank = self._course.module.trainer.global_rank
        return self._run["ranks"][rank] if rank < len(self._run["ranks"]) else None

    def _restore_rank(self, trainer: Any, state: dict[str, Any]) -> None:
        module = self._course.module
        for name, attributes in moved(state["metrics"], module.device).items():
            vars(module.get_submodule(name)).update(attributes, _computed=None)
        for parameter, gradient in zip(module.parameters(), moved(state["gradients"], module.device), strict=False):
            parameter.grad = gradient
        self._saving.attributes().restore(state["attributes"])
        internals.restore_epoch_logs(trainer, state["epoch_logs"])
        trainer.callback_metrics.update(state["callback_metrics"])
        restore_random_state(module.device, state["random"])
