"""Spends a budget in rounds. Each round takes some steps and ends with a check of the objective.

A round that did not lower the objective is undone, so the answer is never worse than the start.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from sdlbfgs.optim.auto.first_order import FirstOrder
from sdlbfgs.optim.auto.full_batch import FullBatch
from sdlbfgs.optim.auto.quasi_newton import QuasiNewton
from sdlbfgs.optim.auto.workspace import EXACT_FROM_PASSES, SAMPLE_SHARE, FiniteSum, Workspace
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.refusals import check_version
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.curvature.kronecker import Kronecker
from sdlbfgs.optim.full_batch.convergence import ROUGH, STATIONARY

FORMAT_VERSION = 4
FULL_BATCH_UP_TO = 200  # so few examples, or no more than the budget has passes, get full batches from the start
FULL_BATCH_SHARE = 0.25  # a batch that has grown past this share of the examples becomes all of them
QUASI_NEWTON_FAILURES = 3  # after so many failed rounds in a row, pairs from batches are taken not to pay
FULL_BATCH_PASSES = 50  # with less left than this, first-order steps then gain more than full-batch ones
LEAST_CAUTION = 1e-6  # first-order steps that had to be cut to this share have stalled

SPENT = "The budget is spent."
STALLED = "Even the shortest steps raise the objective."


class Controller:
    """Chooses and takes the rounds of `minimize`. It expects torch's gradient tracking and autocast to be off."""

    def __init__(self, weights: Sequence[Tensor], problem: FiniteSum, seed: int) -> None:
        self.workspace = Workspace(FlatParameters([weights]), problem, seed)
        self._kronecker = Kronecker(self.workspace.parameters)
        self._first_order = FirstOrder(self.workspace, self._kronecker)
        self._quasi_newton = QuasiNewton(self.workspace, self._kronecker)
        self._full_batch = FullBatch(self.workspace)
        self._kinds = {kind.name: kind for kind in (self._first_order, self._quasi_newton, self._full_batch)}
        self.kind: FirstOrder | QuasiNewton | FullBatch = self._first_order
        self.in_round = False
        self._verdict: str | None = None  # why more budget would not help

    @property
    def stop_reason(self) -> str:
        """The reason that the run is over, once `advance` has returned False."""
        return self._verdict or SPENT

    @property
    def first_batch_size(self) -> int:
        """The size of a batch in the first-order steps."""
        return self._first_order.batch_size

    def pair_counts(self) -> tuple[int, int]:
        """Returns how many pairs had s'y < 0, and how many were damped."""
        engine = self._quasi_newton.engine
        solver = self._full_batch.solver
        in_full_batch = solver.negative_curvature if solver else 0
        return engine.negative_curvature + in_full_batch, engine.damped

    def least_budget(self) -> int:
        """Returns the SFO calls that pay for one step, and for the checks before and after it."""
        return math.ceil((self._first_order.batch_size + 2) / (1 - 2 * SAMPLE_SHARE))

    def start(self) -> None:
        """Checks the starting point, unless that is done. Raises `NonFiniteError` if nothing can be made of it."""
        workspace = self.workspace
        problem = workspace.problem
        if self.in_round or workspace.checks_are_exact or problem.sfo_left() < 1:
            return
        # A run that checks a sample starts again only if its budget was extended enough for exact checks.
        if workspace.check_size and problem.sfo_left() < EXACT_FROM_PASSES * problem.size:
            return
        workspace.fit_checks_to_budget()
        workspace.best.objective = math.inf
        if math.isinf(workspace.check().objective):
            raise NonFiniteError
        workspace.keep_the_better()
        is_fixed = workspace.checks_are_exact and not workspace.is_random
        self._first_order.may_hand_over = is_fixed and not workspace.parameters.rounds_steps
        is_small = problem.size <= max(FULL_BATCH_UP_TO, self._passes_left())
        if (is_small and self._first_order.may_hand_over) or (is_fixed and problem.size == 1):
            self.kind = self._full_batch

    def advance(self) -> bool:
        """Takes one step, and the check if that ends a round. Returns False when the run is over."""
        self.start()
        workspace = self.workspace
        kind = self.kind
        if not self.in_round:
            if workspace.checks_are_exact and not norm(workspace.best.gradient.flat):
                self._verdict = STATIONARY
            if self._verdict or not workspace.check_size or kind.affordable_steps() < 1:
                return False
        elif kind.affordable_steps() < 1:  # the budget has changed
            self.end_round()
            return False
        if isinstance(kind, FullBatch):
            self._take_full_batch_round()
            return True
        if not self.in_round:
            kind.begin()
            self.in_round = True
        if not kind.step() or self._first_order.state.caution < LEAST_CAUTION:
            self.end_round()
        return True

    def end_round(self) -> None:
        """Ends a round, chooses the next kind, and leaves the weights at the best point that a check has seen."""
        workspace = self.workspace
        kind = self.kind
        if not self.in_round or isinstance(kind, FullBatch):
            return
        if workspace.spare() < 0:  # the budget cannot pay for the check
            self.in_round = False
            workspace.parameters.write(workspace.best.point)
            return
        decrease = workspace.best.objective - workspace.check().objective
        self.in_round = False
        if isinstance(kind, FirstOrder):
            self._verdict = STALLED if kind.state.caution < LEAST_CAUTION else None
            self.kind = self._quasi_newton if kind.state.hands_over else kind
        elif kind.state.moved and workspace.is_within_rounding(kind.state.predicted):
            self.kind = self._full_batch  # it alone can tell convergence from a poor matrix
        else:
            kind.judge(decrease)
            self._choose_after_pairs()
        workspace.keep_the_better()

    def abandon(self) -> None:
        """Leaves the weights at the best point known after an exception, with no further call of the loss."""
        if self.in_round and isinstance(self.kind, FirstOrder):
            self.kind.abandon()
        elif self.workspace.best.objective < math.inf:
            self.workspace.parameters.write(self.workspace.best.point)

    def _choose_after_pairs(self) -> None:
        """Leaves the quasi-Newton rounds if they keep failing, or if their batch has grown too large."""
        state = self._quasi_newton.state
        problem = self.workspace.problem
        has_failed = state.failures >= QUASI_NEWTON_FAILURES
        if has_failed and self._passes_left() < FULL_BATCH_PASSES:
            self._give_up_pairs()
        elif has_failed or state.batch_size > FULL_BATCH_SHARE * problem.size:
            self.kind = self._full_batch

    def _take_full_batch_round(self) -> None:
        """Takes a round on the full batch. A stall on a loss that does not repeat itself is put down to noise."""
        workspace = self.workspace
        if self._full_batch.reason != ROUGH:
            self._full_batch.take_round()
            self._verdict = None if self._full_batch.reason == ROUGH else self._full_batch.reason
        elif workspace.check().repeats(workspace.best):
            self._verdict = ROUGH
        else:
            self._give_up_pairs()

    def _passes_left(self) -> float:
        problem = self.workspace.problem
        return min(problem.sfo_left() / problem.size, problem.steps_left())

    def _give_up_pairs(self) -> None:
        """Takes first-order rounds from now on."""
        self.kind = self._first_order
        self._first_order.may_hand_over = False

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "workspace": self.workspace.state_dict(),
            "kronecker": self._kronecker.state_dict(),
            "kinds": {name: kind.state_dict() for name, kind in self._kinds.items()},
            "kind": self.kind.name,
            "in_round": self.in_round,
            "verdict": self._verdict,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, FORMAT_VERSION)
        self.workspace.load_state_dict(state["workspace"])
        self._kronecker.load_state_dict(state["kronecker"])
        for name, kind in self._kinds.items():
            kind.load_state_dict(state["kinds"][name])
        self.kind = self._kinds[state["kind"]]
        self.in_round = state["in_round"]
        self._verdict = state["verdict"]
