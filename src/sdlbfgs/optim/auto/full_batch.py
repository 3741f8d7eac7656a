"""A full-batch round: one L-BFGS step, whose check is also its curvature pair and its line search."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from sdlbfgs.optim.auto.quasi_newton import QuasiNewton
from sdlbfgs.optim.auto.workspace import Workspace, norm
from sdlbfgs.optim.curvature.pair import Pair

FIRST_LENGTH, LONGEST = 0.1, 2.0  # of a step, over the weights' norm or 1


@dataclass
class Search:
    step_size: float = 1.0
    predicted: float = 0.0  # the step's decrease, by the slope at its start
    failures: int = 0  # steps in a row that did not lower the objective


class FullBatch:
    """It goes on with the matrix of the quasi-Newton rounds, if there were any."""

    name = "full-batch"

    def __init__(self, workspace: Workspace, quasi_newton: QuasiNewton) -> None:
        self._workspace, self._quasi_newton = workspace, quasi_newton
        self._s = workspace.parameters.new_vector()
        self.state = Search()

    def affordable_steps(self) -> int:
        return int(self._workspace.spare() >= 0 and self._workspace.problem.steps_left() > 0)

    def begin(self) -> None:
        pass

    def step(self) -> bool:
        state, best, hessian, s = self.state, self._workspace.best, self._quasi_newton.hessian, self._s.flat
        scale = max(norm(best.point.flat), 1.0)
        if not self._quasi_newton.state.probed:
            hessian.restart(norm(best.gradient.flat) / (FIRST_LENGTH * scale))
            self._quasi_newton.state.probed = True
        hessian.multiply(best.gradient.flat, -1.0, out=s)
        state.step_size = min(state.step_size, LONGEST * scale / (norm(s) or 1))
        state.predicted = -torch.dot(s.mul_(state.step_size), best.gradient.flat).item()
        self._workspace.parameters.add(self._s)
        return False

    def judge(self, decrease: float) -> None:
        """A step that failed still gives a true pair, so the next direction learns from it."""
        state, best, latest, s = self.state, self._workspace.best, self._workspace.latest, self._s.flat
        if math.isfinite(latest.objective):
            y = latest.gradient.flat - best.gradient.flat
            ss, sy, yy = (torch.dot(a, b).item() for a, b in ((s, s), (s, y), (y, y)))
            engine = self._quasi_newton.engine
            engine.negative_curvature += sy < 0
            engine.damped += engine.hessian.update(Pair(s, y, ss, sy, yy, best.gradient.flat, state.step_size))
        state.failures = 0 if decrease > 0 else state.failures + 1
        state.step_size = 1.0 if decrease > 0 else state.step_size * (0.5 if math.isfinite(decrease) else 0.1)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = Search(**state)
