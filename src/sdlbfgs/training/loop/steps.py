"""What the module trains with in a run: the config's method, on the run's own batches and under its budget."""

from collections.abc import Iterator
from typing import Any

from sdlbfgs.lightning.capture.refusals import obstacle_to_capture
from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.lightning.training import Training
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.methods.base import Ended


class RunTraining(Training):
    """Trains by the run's present method, which is that of the warm start or the main one."""

    def __init__(self, course: Course) -> None:
        super().__init__(course.objective)
        self._course = course

    @property
    def optimizer(self) -> Any:
        return self._course.method.optimizer

    def snapshot_is_due(self, batch_idx: int) -> bool:
        return self._course.batches.begins_step(batch_idx) and self._course.method.snapshot_is_due()

    def everything(self) -> Iterator[Piece]:
        """Yields the examples in this pass's augmentation, or the run would settle on one fixed augmentation."""
        course = self._course
        return course.train.everything(course.method.taken // course.steps_an_epoch)

    def pieces_of(self, batch: Any) -> Pieces:
        return self._course.batches.pieces_of(batch)

    def step(self, pieces: Pieces) -> Loss:
        course = self._course
        try:
            with course.clock:
                loss = super().step(pieces)
        except Ended:
            course.was_cut = True
            course.stop()
            raise StopIteration from None  # on this, Lightning leaves the step without counting it
        course.note_loss(loss, course.method.next_examples)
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
