"""What a run measures of each step, so that it can say why a method failed. None of it counts in `seconds`."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.engine_state import numbers_in
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.run_folder.columns import Row


@dataclass
class Diagnosis:
    """The figures that are kept of the steps. A checkpoint holds them."""

    step_norm: float = 0.0  # of the longest step since the last row
    least_gamma: float = math.inf  # since the last row
    is_in_a_row: bool = False  # whether those two start anew with the next step
    longest: float = 0.0  # of all the steps
    # The jump is the step that outgrew all the earlier ones by the greatest factor.
    jump_factor: float = 1.0
    jump_step: int = 0
    jump_gamma: float = math.nan
    gamma_before_jump: float = math.nan
    jump_followed_negative_pair: bool = False
    # What the last step began with.
    last_gamma: float = math.nan
    negative_pairs: int = 0


class Diagnostics:
    """Compares the weights before and after each step, which works for any optimizer."""

    def __init__(self) -> None:
        self.diagnosis = Diagnosis()
        self._weights: list[Tensor] = []
        self._before: list[Tensor] = []
        self._gamma = math.nan
        self._negative_pairs = 0

    def begin_step(self, weights: list[Tensor], optimizer: Any) -> None:
        self._weights = [weight.detach() for weight in weights]
        self._before = [weight.clone() for weight in self._weights]
        numbers = _numbers_of(optimizer)
        self._gamma = numbers.get("gamma", math.nan)
        self._negative_pairs = numbers.get("negative_curvature", 0)

    def end_step(self, step: int, optimizer: Any) -> None:
        """Notes the step of this number, which counts from 1."""
        known = self.diagnosis
        length = self._length()
        if known.is_in_a_row:
            known.step_norm = 0.0
            known.least_gamma = math.inf
            known.is_in_a_row = False
        known.step_norm = max(known.step_norm, length)
        known.least_gamma = min(known.least_gamma, _numbers_of(optimizer).get("gamma", math.inf))
        if known.longest and math.inf > length > known.jump_factor * known.longest:
            known.jump_factor = length / known.longest
            known.jump_step = step
            known.jump_gamma = self._gamma
            known.gamma_before_jump = known.last_gamma
            known.jump_followed_negative_pair = self._negative_pairs > known.negative_pairs
        known.longest = max(known.longest, length)
        known.last_gamma = self._gamma
        known.negative_pairs = self._negative_pairs

    def columns(self, optimizer: Any) -> Row:
        """Returns the extremes since the last row, so that no spike between two rows is lost."""
        known = self.diagnosis
        known.is_in_a_row = True
        row = {"step_norm": known.step_norm}
        if "gamma" in (numbers := _numbers_of(optimizer)):
            row["gamma"] = min(known.least_gamma, numbers["gamma"])
        return row

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.diagnosis)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.diagnosis = Diagnosis(**state)

    def _length(self) -> float:
        before, self._before = self._before, []
        if not before:
            return 0.0
        torch._foreach_sub_(before, self._weights)
        norms = torch._foreach_norm(before)
        length = math.hypot(*(map(float, norms) if before[0].is_cpu else torch.stack(norms).tolist()))
        return math.inf if math.isnan(length) else length


def _numbers_of(optimizer: Any) -> dict[str, Any]:
    """Returns the numbers in the state of one of the paper's classes, and nothing for another optimizer."""
    return numbers_in(optimizer.state) if isinstance(optimizer, EngineOptimizer) else {}
