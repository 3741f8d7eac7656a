"""Tells a bad batch, which an optimizer may skip, from a run that has diverged."""

import math
import warnings
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

from sdlbfgs.lightning.objective import Loss
from sdlbfgs.optim.core.branchless import copy_if_
from sdlbfgs.optim.core.late import LateReads
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.saving import VersionedOptimizer
from sdlbfgs.optim.core.watch import KEEPS_SKIPPING, RAN_AWAY, SKIPS_IN_A_ROW
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.methods.meter import Meter

WINDOW = 2 * SKIPS_IN_A_ROW  # steps, of which half must have been skipped for the run to have diverged


def is_spoiled(weights: dict[str, Any]) -> bool:
    """Tells whether any of these tensors has NaN. Infinity alone may be a mask's, and makes NaN soon enough."""
    return any(
        isinstance(each, Tensor) and each.is_floating_point() and each.isnan().any() for each in weights.values()
    )


def has_finite_weights(module: nn.Module) -> bool:
    trained = [weight for weight in module.parameters() if weight.requires_grad and not nn.parameter.is_lazy(weight)]
    return all(weight.isfinite().all() for weight in trained)


class BadSteps:
    """Counts the steps that met NaN and left the weights as they were, and ends a run that cannot go on."""

    def __init__(self, module: nn.Module, meter: Meter, late_reads: LateReads, gives_up: bool) -> None:
        """Lets only weights that are not finite end the run, unless it `gives_up`."""
        self.skipped = 0
        self._module = module
        self._meter = meter
        self._late_reads = late_reads
        self._gives_up = gives_up
        self._latest: deque[int] = deque(maxlen=SKIPS_IN_A_ROW)  # the steps at which the last skips became known
        self._statistics: list[tuple[Tensor, Tensor]] = []

    def take_over_warnings(self) -> None:
        """Counts the warnings of our optimizers in place of showing them. The run has its curves and its verdict."""
        show = warnings.showwarning

        def count_or_show(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
            if category is NonFiniteWarning:
                self._note_skip()
            else:
                show(message, category, *rest, **options)

        warnings.showwarning = count_or_show
        warnings.simplefilter("always", NonFiniteWarning)
        for fault in (RAN_AWAY, KEEPS_SKIPPING):
            warnings.filterwarnings("ignore", fault)

    def keep_statistics(self, layers: list[nn.Module]) -> None:
        """Copies running statistics before a step, since a bad batch would spoil them though its step is skipped."""
        buffers = [buffer for layer in layers for buffer in layer.buffers() if buffer.is_floating_point()]
        self._statistics = [(buffer, buffer.clone()) for buffer in buffers]

    def judge(self, loss: Loss, optimizer: Any) -> None:
        """Looks at a step's loss. A device's is looked at once it has arrived."""
        if loss is None:
            return
        is_bad = ~loss.isfinite() if isinstance(loss, Tensor) else not math.isfinite(loss)
        for buffer, before in self._statistics:
            copy_if_(buffer.data, before, is_bad)
        warns = isinstance(optimizer, VersionedOptimizer)
        self._late_reads.read(is_bad, self._check_weights if warns else self._note_bad_loss)

    def _check_weights(self, is_bad: bool) -> None:
        if is_bad and not has_finite_weights(self._module):
            raise Diverged

    def _note_bad_loss(self, is_bad: bool) -> None:
        self._check_weights(is_bad)
        if is_bad:
            self._note_skip()

    def _note_skip(self) -> None:
        self.skipped += 1
        self._latest.append(self._meter.step)
        if self._gives_up and len(self._latest) == SKIPS_IN_A_ROW and self._meter.step - self._latest[0] < WINDOW:
            raise Diverged


def normalizers_of(module: nn.Module) -> list[nn.Module]:
    return [layer for layer in module.modules() if isinstance(layer, torch.nn.modules.batchnorm._NormBase)]
