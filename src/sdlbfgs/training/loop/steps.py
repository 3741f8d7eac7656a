"""What the module trains with in a run: the config's method, on the run's own batches and under its budget."""

from collections.abc import Iterator
from typing import Any

from sdlbfgs.lightning.capture.refusals import obstacle_to_capture
from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.lightning.training import Training
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.methods.base import Ended


class RunTraining(Training):
    """Trains by the run's present method, which is that of the warm start or the main one."""

    def __init__(self, course: Course, loader: StepLoader) -> None:
        super().__init__(course.objective)
        self._course = course
        self._loader = loader

    @property
    def optimizer(self) -> Any:
        return self._course.method.optimizer

    def snapshot_is_due(self, batch_idx: int) -> bool:
        return self._loader.begins_step(batch_idx) and self._course.method.snapshot_is_due()

    def everything(self) -> Iterator[Piece]:
        """Yields the examples in this pass's augmentation, or the run would settle on one fixed augmentation."""
        method = self._course.method
        return self._course.train.everything(method.taken // method.sampler.batches_per_pass)

    def pieces_of(self, batch: Any) -> Pieces:
        return self._loader.pieces_of(batch)

    def step(self, pieces: Pieces) -> Loss:
        course = self._course
        try:
            with course.clock:
                loss = super().step(pieces)
        except Ended:
            course.was_cut = True
            course.stop()
            raise StopIteration from None  # on this, Lightning leaves the step without counting it
        course.require_finite(loss)
        return loss

    def show_count(self) -> None:
        """Logs nothing, since each of a run's rows has the count."""

    def _obstacle_to_capture(self) -> str | None:
        if self._course.module.automatic_optimization:
            return "Lightning calls hooks round a training_step; a ClosureModule or a plain module has none"
        main = self._course.main
        return main.obstacle_to_capture or obstacle_to_capture(self.objective, main.optimizer)

    def _step_optimizer(self, closure: Closure) -> Loss:
        return self._course.method.step(closure)
