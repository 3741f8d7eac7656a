"""What a `ClosureModule` trains with: an objective, an optimizer, and the examples of its snapshots and its steps."""

from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning.utilities.data import extract_batch_size

from sdlbfgs.lightning.capture.refusals import CannotCapture, obstacle_to_capture
from sdlbfgs.lightning.capture.steps import CapturedSteps
from sdlbfgs.lightning.examples import Piece, Pieces, whole_loader
from sdlbfgs.lightning.objective import Closure, Loss, Objective
from sdlbfgs.optim.core.engine_state import numbers_in
from sdlbfgs.optim.paper.base import VarianceReducedOptimizer


def lacks_snapshot(optimizer: Any) -> bool:
    """Tells whether the optimizer needs a snapshot and has had none, as when the module skipped all of the first."""
    return isinstance(optimizer, VarianceReducedOptimizer) and not numbers_in(optimizer.state).get("has_snapshot")


def snapshot_is_due(optimizer: Any, steps: int, inner_steps: float | None) -> bool:
    """Tells whether an outer loop of Algorithm 4.1 begins after so many steps, if one has `inner_steps` of them."""
    if inner_steps is None or not hasattr(optimizer, "snapshot"):
        return False
    return steps % inner_steps == 0 or lacks_snapshot(optimizer)


class Training:
    """Trains with a stock `Trainer`'s optimizer and loader. An outer loop is one epoch."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._trainer = objective.trainer
        self._captured: CapturedSteps | None = None

    @property
    def optimizer(self) -> Any:
        return self._trainer.optimizers[0]

    def snapshot_is_due(self, batch_idx: int) -> bool:
        return snapshot_is_due(self.optimizer, batch_idx, self._trainer.num_training_batches)

    def everything(self) -> Iterator[Piece]:
        """Yields this rank's share of the whole training set."""
        return whole_loader(self.objective.module)

    def pieces_of(self, batch: Any) -> Pieces:
        """Returns this rank's examples for the step to which Lightning gave this batch."""
        size = extract_batch_size(batch)
        weight = size if self._trainer.world_size > 1 else 1  # the ranks' batches may differ in size
        return lambda: [Piece(batch, size, weight)]

    def step(self, pieces: Pieces) -> Loss:
        """Steps the optimizer, which evaluates these examples at each point that it needs."""
        if self._captured:
            return self._captured.step(self.optimizer, pieces)
        return self._step_optimizer(self.objective.step_closure(pieces))

    def show_count(self) -> None:
        sfo = torch.tensor(self.objective.count.sfo, dtype=torch.float64)
        self.objective.module.log("sfo", sfo, prog_bar=True)

    def capture(self, is_required: bool) -> None:
        """Has the steps replayed as CUDA graphs. If they cannot be, it raises or else leaves them as they are."""
        if self.objective.module.device.type == "cpu":
            return
        obstacle = self._obstacle_to_capture()
        if obstacle is None:
            self._captured = CapturedSteps(self.objective, self._step_optimizer)
        elif is_required:
            raise CannotCapture(obstacle)

    def _obstacle_to_capture(self) -> str | None:
        return obstacle_to_capture(self.objective, self.optimizer)

    def _step_optimizer(self, closure: Closure) -> Loss:
        return self._trainer.strategy.optimizer_step(self.optimizer, closure)
