"""Measures each step, so that a run can say why a method failed. It never waits for a device."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from sdlbfgs.optim.core.engine_state import numbers_in
from sdlbfgs.optim.core.late import LateReads
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.run_folder.columns import Row


@dataclass
class Diagnosis:
    """The figures that are kept of the steps. A checkpoint holds them."""

    step_norm: float = 0.0  # of the longest step since the last row
    least_gamma: float = math.inf  # since the last row
    is_in_a_row: bool = False  # whether a row has shown those two, so that they start anew with the next step
    longest: float = 0.0  # of all the steps
    # The jump is the step that outgrew all the earlier ones by the greatest factor.
    jump_factor: float = 1.0
    jump_step: int = 0
    jump_gamma: float = math.nan
    gamma_before_jump: float = math.nan
    jump_followed_negative_pair: bool = False
    # What the last step began with.
    step_size: float | None = None
    last_gamma: float = math.nan
    negative_pairs: int = 0


class Diagnostics:
    """Compares the weights before and after each step, which works for any optimizer."""

    def __init__(self, late_reads: LateReads) -> None:
        self.diagnosis = Diagnosis()
        self._late_reads = late_reads
        self._weights: list[Tensor] = []
        self._before: list[Tensor] = []
        self._numbers_before: list[Any] = []

    def begin_step(self, weights: list[Tensor], optimizer: Any) -> None:
        self._weights = [weight.detach() for weight in weights if not is_lazy(weight)]
        self._before = [weight.clone() for weight in self._weights]
        # A device's numbers change in place.
        self._numbers_before = [each.clone() if isinstance(each, Tensor) else each for each in _numbers_of(optimizer)]

    def end_step(self, step: int, optimizer: Any) -> None:
        """Measures the step of this number, which counts from 1, and frees the copy of the weights."""
        before = self._before
        self._before = []
        if not before:
            return
        torch._foreach_sub_(before, self._weights)
        numbers = [*self._numbers_before, _numbers_of(optimizer)[0]]
        if before[0].is_cpu:
            self._note(step, [*map(float, numbers), *map(_length, before)])
            return
        numbers += torch._foreach_norm(before)
        on_device = [number for number in numbers if isinstance(number, Tensor)]
        known = [number for number in numbers if not isinstance(number, Tensor)]  # these come first
        self._late_reads.read(torch.stack(on_device), partial(self._note_with, step, known))

    def _note_with(self, step: int, known: list[float], arrived: list[float]) -> None:
        self._note(step, known + arrived)

    def _note(self, step: int, numbers: list[float]) -> None:
        """Takes note of a step, from the numbers that `end_step` has gathered."""
        diagnosis = self.diagnosis
        gamma, negative_pairs, next_gamma, *norms = numbers
        length = math.hypot(*norms)
        if math.isnan(length):
            length = math.inf
        if diagnosis.is_in_a_row:
            diagnosis.step_norm = 0.0
            diagnosis.least_gamma = math.inf
            diagnosis.is_in_a_row = False
        diagnosis.step_norm = max(diagnosis.step_norm, length)
        if not math.isnan(next_gamma):
            diagnosis.least_gamma = min(diagnosis.least_gamma, next_gamma)
        if diagnosis.longest and diagnosis.jump_factor * diagnosis.longest < length < math.inf:
            diagnosis.jump_factor = length / diagnosis.longest
            diagnosis.jump_step = step
            diagnosis.jump_gamma = gamma
            diagnosis.gamma_before_jump = diagnosis.last_gamma
            diagnosis.jump_followed_negative_pair = negative_pairs > diagnosis.negative_pairs
        diagnosis.longest = max(diagnosis.longest, length)
        diagnosis.last_gamma = gamma
        diagnosis.negative_pairs = int(negative_pairs)

    def columns(self, optimizer: Any) -> Row:
        """Returns the extremes since the last row, so that no spike between two rows is lost."""
        diagnosis = self.diagnosis
        diagnosis.is_in_a_row = True
        row = {"step_norm": diagnosis.step_norm}
        gamma = float(_numbers_of(optimizer)[0])
        if not math.isnan(gamma):
            row["gamma"] = min(diagnosis.least_gamma, gamma)
        return row

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.diagnosis)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.diagnosis = Diagnosis(**state)


def _length(tensor: Tensor) -> float:
    """Returns the norm by an inner product, which on a CPU takes a third of the time of torch's own."""
    flat = tensor.flatten()
    return math.sqrt(torch.vdot(flat, flat).item().real)


def _numbers_of(optimizer: Any) -> tuple[Any, Any]:
    """Returns gamma and the count of pairs with s'y < 0, for an optimizer that has the paper's L-BFGS matrix."""
    numbers = numbers_in(optimizer.state) if isinstance(optimizer, EngineOptimizer) else {}
    return (numbers["gamma"], numbers["negative_curvature"]) if "gamma" in numbers else (math.nan, 0)
