"""A quasi-Newton round: L-BFGS from the Kronecker matrix, with Powell's damping, on SARAH's estimate."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.engine_state import copy_of, load_copy
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.scalars import clamped, norm
from sdlbfgs.optim.curvature.kronecker import Kronecker
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import Sarah
from sdlbfgs.optim.paper.limited import PowellLbfgs
from sdlbfgs.optim.paper.migration import from_format_1
from sdlbfgs.optim.paper.pair import Pair

HISTORY_SIZE = 20
BATCH_PER_ROOT = 3  # the first batch is this times sqrt(T)
FIRST_STEP = 0.03
LEAST_STEP = 0.005  # where noise asks for less, the batch doubles instead
SHORTFALL = 0.3  # the step size aims to miss the predicted decrease by this share
STEP_FACTORS = 0.5, 2.5  # the least and the most, from one round to the next
PROBE_LENGTH = 1e-3  # of the step that measures the first gamma, over the weights' norm
LEARNING_INTERVAL = 2  # steps between the gradients and pairs that P learns from


@dataclass
class Descent:
    batch_size: int
    step_size: float = FIRST_STEP
    probed: bool = False
    left: int = 0
    predicted: float = 0.0  # the round's decrease, by the estimate
    moved: bool = False  # whether any step of the round was kept
    failures: int = 0  # rounds in a row that did not lower the objective


class QuasiNewton:
    """Takes the rounds of `minimize` that use damped L-BFGS with SARAH's estimate, and sets their step and batch."""

    name = "quasi-Newton"

    def __init__(self, workspace: Workspace, kronecker: Kronecker) -> None:
        self._workspace, self._kronecker = workspace, kronecker
        self.hessian = PowellLbfgs(workspace.parameters, HISTORY_SIZE, initial=kronecker)
        self._estimator = Sarah(workspace.parameters)
        self.engine = Engine(workspace.parameters, self._estimator, self.hessian)
        self.state = Descent(math.ceil(BATCH_PER_ROOT * math.sqrt(workspace.problem.size)))

    def affordable_steps(self) -> int:
        return self._workspace.affordable_steps(2 * self.state.batch_size)

    def begin(self) -> None:
        """A round's steps cost one pass, as its check does. The last round takes what is left."""
        state, best = self.state, self._workspace.best
        length = math.ceil(self._workspace.problem.size / (2 * state.batch_size))
        affordable = self.affordable_steps()
        state.left, state.predicted = affordable if affordable < 2.5 * length else length, 0.0
        state.moved = False
        self.hessian.gamma = self._kronecker.update() or self.hessian.gamma
        self._estimator.snapshot(best.point.flat, best.gradient.flat)

    def step(self) -> bool:
        """Returns whether the round goes on."""
        state = self.state
        step_size = state.step_size if state.probed else self._probe_step_size()
        try:
            pair = self.engine.step(self._workspace.next_batch(state.batch_size), [step_size])
        except NonFiniteError:
            state.predicted = math.inf
            return False
        assert pair is not None
        slope = torch.dot(pair.s, self._estimator.current).item() - pair.sy  # at the step's start
        if (rise := slope + pair.sy / 2) > 0:
            self._undo(pair)
        else:
            state.predicted, state.moved = state.predicted - rise, True
        if state.left % LEARNING_INTERVAL == 1 or not state.probed:
            self._kronecker.observe(self.engine.batch_gradient)
            self._kronecker.observe_pair(pair)
        if not state.probed and pair.yy > 0 > slope:
            self.hessian.restart(math.sqrt(self._kronecker.quadratic(pair.y) / (-step_size * slope)) or 1.0)
            state.probed = True
        state.left -= 1
        return state.left > 0

    def _undo(self, pair: Pair) -> None:
        """The step overshot, by its own batch's account. Its pair stays, so the next step knows better."""
        self._workspace.parameters.write(start := self.engine.last_start)
        self._estimator.snapshot(start.flat, self._estimator.current.sub_(pair.y))

    def _probe_step_size(self) -> float:
        self.hessian.restart(1.0)
        direction = self._estimator.current.clone()
        self._kronecker.multiply_(direction)
        return PROBE_LENGTH * norm(self._workspace.best.point.flat) / (norm(direction) or 1)

    def judge(self, decrease: float) -> None:
        """Sets the next round's step and batch. The noise in the estimate makes a round fall short of its promise."""
        state = self.state
        if decrease > 0 and state.predicted > 0:
            state.failures, shortfall = 0, max(1 - decrease / state.predicted, 1e-3)
            factor = clamped(math.sqrt(SHORTFALL / shortfall), *STEP_FACTORS)
        else:
            state.failures, factor = state.failures + 1, STEP_FACTORS[0]
            self.hessian.restart(self.hessian.gamma)
        if state.step_size * factor < LEAST_STEP or state.failures > 1:
            state.batch_size *= 2
        elif state.step_size * factor > 1 and state.batch_size**2 >= 2 * self._workspace.problem.size:
            state.batch_size, factor = state.batch_size * 2 // 3, factor * 2 / 3  # noise allows more, shorter steps
        state.step_size = clamped(state.step_size * factor, LEAST_STEP, 1)

    def state_dict(self) -> dict[str, Any]:
        return {"round": asdict(self.state), "engine": copy_of(self.engine)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = Descent(**state["round"])
        load_copy(self.engine, from_format_1(saved) if "hessian" in (saved := state["engine"]) else saved)
