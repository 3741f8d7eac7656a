"""Adds up the losses, the right answers and the errors of held-out examples."""

import math
from dataclasses import astuple, dataclass
from typing import Any

from torch import Tensor
from torchmetrics.functional.classification import multiclass_stat_scores

from sdlbfgs.lightning.examples import Piece
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.training.loop.class_losses import ClassLosses


@dataclass
class Sums:
    """Sums over some examples. Where they have no classes, or no numbers to fit, those sums give NaN."""

    count: float = 0.0
    loss: float = 0.0
    correct: float = 0.0
    labels: float = 0.0
    squared_error: float = 0.0
    target: float = 0.0
    squared_target: float = 0.0

    def add(self, module: Any, piece: Piece, loss: float, outputs: Any) -> None:
        """Adds a piece. For a loss that the user wrote, the `outputs` are the `ClassLosses` that watched it."""
        self.count += piece.size
        self.loss += loss * piece.size
        if isinstance(outputs, ClassLosses):
            classes = outputs.predicted_and_true()
            targets: Any = None
        else:
            classes = module._predicted_and_true(piece.batch, outputs)
            targets = piece.batch[1]
        if classes:
            self._add_classes(*classes)
        if _has_one_number_each(outputs, piece) and _has_one_number_each(targets, piece):
            self._add_errors(outputs, targets)
        else:
            self.squared_error = math.nan

    def _add_classes(self, predicted: Tensor, true: Tensor) -> None:
        is_counted = true.cpu() >= 0  # padding has a negative label
        predicted = predicted.cpu()[is_counted]
        true = true.cpu()[is_counted].long()
        # A micro average counts the matches, whatever number of classes it is told.
        matches, *_ = multiclass_stat_scores(predicted, true, num_classes=2, average="micro", validate_args=False)
        self.labels += len(true)
        self.correct += int(matches)

    def _add_errors(self, outputs: Tensor, targets: Tensor) -> None:
        targets = targets.flatten().cpu().double()  # on the CPU, since MPS has no float64
        self.squared_error += (outputs.detach().flatten().cpu() - targets).square().sum().item()
        self.target += targets.sum().item()
        self.squared_target += targets.square().sum().item()

    def over_ranks(self, ranks: ProcessGroup) -> "Sums":
        """Returns the sums over all the ranks' examples."""
        of_each_rank = ranks.gather(astuple(self))
        return Sums(*(sum(values) for values in zip(*of_each_rank, strict=True)))

    @property
    def mean_loss(self) -> float:
        return self.loss / self.count if self.count else math.nan

    @property
    def accuracy(self) -> float:
        return self.correct / self.labels if self.labels else math.nan


def _has_one_number_each(values: Any, piece: Piece) -> bool:
    return isinstance(values, Tensor) and values.numel() == piece.size
