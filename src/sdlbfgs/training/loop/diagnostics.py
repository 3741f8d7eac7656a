"""Measures each step, so that a run can say why a method failed. None of this counts in `seconds`."""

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
    is_in_a_row: bool = False  # whether a row has shown those two, so that they start anew with the next step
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
        diagnosis = self.diagnosis
        length = self._length()
        if diagnosis.is_in_a_row:
            diagnosis.step_norm = 0.0
            diagnosis.least_gamma = math.inf
            diagnosis.is_in_a_row = False
        diagnosis.step_norm = max(diagnosis.step_norm, length)
        diagnosis.least_gamma = min(diagnosis.least_gamma, _numbers_of(optimizer).get("gamma", math.inf))
        if diagnosis.longest and diagnosis.jump_factor * diagnosis.longest < length < math.inf:
            diagnosis.jump_factor = length / diagnosis.longest
            diagnosis.jump_step = step
            diagnosis.jump_gamma = self._gamma
            diagnosis.gamma_before_jump = diagnosis.last_gamma
            diagnosis.jump_followed_negative_pair = self._negative_pairs > diagnosis.negative_pairs
        diagnosis.longest = max(diagnosis.longest, length)
        diagnosis.last_gamma = self._gamma
        diagnosis.negative_pairs = self._negative_pairs

    def columns(self, optimizer: Any) -> Row:
        """Returns the extremes since the last row, so that no spike between two rows is lost."""
        diagnosis = self.diagnosis
        diagnosis.is_in_a_row = True
        row = {"step_norm": diagnosis.step_norm}
        numbers = _numbers_of(optimizer)
        if "gamma" in numbers:
            row["gamma"] = min(diagnosis.least_gamma, numbers["gamma"])
        return row

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.diagnosis)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.diagnosis = Diagnosis(**state)

    def _length(self) -> float:
        """Returns the length of the step since `begin_step`, and frees the copy of the weights."""
        before = self._before
        self._before = []
        if not before:
            return 0.0
        torch._foreach_sub_(before, self._weights)
        norms = torch._foreach_norm(before)
        # On a device, one transfer serves all the norms.
        lengths = map(float, norms) if before[0].is_cpu else torch.stack(norms).tolist()
        length = math.hypot(*lengths)
        return math.inf if math.isnan(length) else length


def _numbers_of(optimizer: Any) -> dict[str, Any]:
    """Returns the numbers in the state of one of the paper's classes, and nothing for another optimizer."""
    return numbers_in(optimizer.state) if isinstance(optimizer, EngineOptimizer) else {}
