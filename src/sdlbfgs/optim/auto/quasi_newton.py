"""Takes the quasi-Newton rounds: L-BFGS from the Kronecker matrix, with Powell's damping, on SARAH's estimate."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.engine_state import copy_of, load_copy
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.scalars import clamped, norm
from sdlbfgs.optim.curvature.kronecker import Kronecker
from sdlbfgs.optim.curvature.pair import Pair
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import Sarah
from sdlbfgs.optim.paper.limited import PowellLbfgs
from sdlbfgs.optim.paper.migration import from_format_1

HISTORY_SIZE = 20
BATCH_PER_ROOT = 3  # the first batch is this times sqrt(T)
FIRST_STEP = 0.03
LEAST_STEP = 0.005  # where noise asks for less, the batch doubles instead
SHORTFALL = 0.3  # the step size aims to miss the predicted decrease by this share
LEAST_SHORTFALL = 1e-3
STEP_FACTORS = 0.5, 2.5  # the least and the greatest change of the step size, from one round to the next
LONGEST_ROUND = 2.5  # the last round may take up to this many times the usual steps
PROBE_LENGTH = 1e-3  # the step that measures the first gamma has this length, over the weights' norm
LEARNING_INTERVAL = 2  # the Kronecker matrix learns from one step in so many


@dataclass
class QuasiNewtonRound:
    """The course of one round, and the settings that pass to the next. Its fields are saved by name."""

    batch_size: int
    step_size: float = FIRST_STEP
    probed: bool = False  # whether a short step has measured the first gamma
    left: int = 0  # how many steps the round still has
    predicted: float = 0.0  # the round's decrease, by the estimate
    moved: bool = False  # whether any step of the round was kept
    failures: int = 0  # rounds in a row that did not lower the objective


class QuasiNewton:
    """Takes the rounds of `minimize` that use damped L-BFGS with SARAH's estimate, and sets their step and batch."""

    name = "quasi-Newton"

    def __init__(self, workspace: Workspace, kronecker: Kronecker) -> None:
        self._workspace = workspace
        self._kronecker = kronecker
        self.hessian = PowellLbfgs(workspace.parameters, HISTORY_SIZE, initial=kronecker)
        self._estimator = Sarah(workspace.parameters)
        self.engine = Engine(workspace.parameters, self._estimator, self.hessian)
        self.state = QuasiNewtonRound(math.ceil(BATCH_PER_ROOT * math.sqrt(workspace.problem.size)))

    def affordable_steps(self) -> int:
        return self._workspace.affordable_steps(2 * self.state.batch_size)

    def begin(self) -> None:
        """Begins a round whose steps cost one pass, as its check does. The last round takes what is left."""
        state = self.state
        best = self._workspace.best
        length = math.ceil(self._workspace.problem.size / (2 * state.batch_size))
        affordable = self.affordable_steps()
        state.left = affordable if affordable < LONGEST_ROUND * length else length
        state.predicted = 0.0
        state.moved = False
        self.hessian.gamma = self._kronecker.update() or self.hessian.gamma
        self._estimator.snapshot(best.point.flat, best.gradient.flat)

    def step(self) -> bool:
        """Takes one step, and returns whether the round goes on."""
        state = self.state
        step_size = state.step_size if state.probed else self._probe_step_size()
        try:
            pair = self.engine.step(self._workspace.next_batch(state.batch_size), [step_size])
        except NonFiniteError:
            state.predicted = math.inf
            return False
        assert pair is not None
        slope = torch.dot(pair.s, self._estimator.current).item() - pair.sy  # at the step's start
        rise = slope + pair.sy / 2  # the change of a quadratic loss with this pair
        if rise > 0:
            self._undo(pair)
        else:
            state.predicted -= rise
            state.moved = True
        if state.left % LEARNING_INTERVAL == 1 or not state.probed:
            self._kronecker.observe(self.engine.batch_gradient)
            self._kronecker.observe_pair(pair)
        if not state.probed and pair.yy > 0 and slope < 0:
            gamma = math.sqrt(self._kronecker.quadratic(pair.y) / (-step_size * slope))
            self.hessian.restart(gamma or 1.0)
            state.probed = True
        state.left -= 1
        return state.left > 0

    def _undo(self, pair: Pair) -> None:
        """Undoes a step that overshot on its own batch. Its pair stays, so the next step knows better."""
        start = self.engine.last_start
        self._workspace.parameters.write(start)
        self._estimator.snapshot(start.flat, self._estimator.current.sub_(pair.y))

    def _probe_step_size(self) -> float:
        """Clears the history, and returns the size of the short step that measures gamma."""
        self.hessian.restart(1.0)
        direction = self._estimator.current.clone()
        self._kronecker.multiply_(direction)
        return PROBE_LENGTH * norm(self._workspace.best.point.flat) / (norm(direction) or 1)

    def judge(self, decrease: float) -> None:
        """Sets the next round's step and batch. The noise in the estimate makes a round fall short of its promise."""
        state = self.state
        if decrease > 0 and state.predicted > 0:
            state.failures = 0
            shortfall = max(1 - decrease / state.predicted, LEAST_SHORTFALL)
            factor = clamped(math.sqrt(SHORTFALL / shortfall), *STEP_FACTORS)
        else:
            state.failures += 1
            factor = min(STEP_FACTORS)
            self.hessian.restart(self.hessian.gamma)
        if state.step_size * factor < LEAST_STEP or state.failures > 1:
            state.batch_size *= 2
        elif state.step_size * factor > 1 and state.batch_size**2 >= 2 * self._workspace.problem.size:
            # The noise is slight, so more and shorter steps pay, each on two thirds of the batch.
            state.batch_size = state.batch_size * 2 // 3
            factor = factor * 2 / 3
        state.step_size = clamped(state.step_size * factor, LEAST_STEP, 1)

    def state_dict(self) -> dict[str, Any]:
        return {"round": asdict(self.state), "engine": copy_of(self.engine)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = QuasiNewtonRound(**state["round"])
        saved = state["engine"]
        if "hessian" in saved:
            saved = from_format_1(saved)
        load_copy(self.engine, saved)
