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
from sdlbfgs.optim.auto.workspace import EXACT_FROM_PASSES, FiniteSum, Workspace, norm
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import NonFiniteError
from sdlbfgs.optim.curvature.kronecker import Kronecker

FORMAT_VERSION = 1
FULL_BATCH_UP_TO = 200  # examples
FULL_BATCH_SHARE = 0.25  # a batch that has grown past this share of the examples becomes all of them
QUASI_NEWTON_FAILURES, FULL_BATCH_FAILURES = 3, 10  # in a row, after which pairs are taken not to pay
LEAST_CAUTION = 1e-6

SPENT = "The budget is spent."
CONVERGED = "Converged: this precision cannot show a lower objective."
STATIONARY = "The gradient is zero."
STALLED = "Even the shortest steps raise the objective."


class Controller:
    """Its methods expect torch's gradient tracking and autocast to be off."""

    def __init__(self, weights: Sequence[Tensor], problem: FiniteSum, seed: int) -> None:
        self.workspace = Workspace(FlatParameters([weights]), problem, seed)
        self._kronecker = Kronecker(self.workspace.parameters)
        self._first_order = FirstOrder(self.workspace, self._kronecker)
        self._quasi_newton = QuasiNewton(self.workspace, self._kronecker)
        self._full_batch = FullBatch(self.workspace, self._quasi_newton)
        self._kinds = {kind.name: kind for kind in (self._first_order, self._quasi_newton, self._full_batch)}
        self.kind: FirstOrder | QuasiNewton | FullBatch = self._first_order
        self.engine = self._quasi_newton.engine
        self.in_round = False
        self._verdict: str | None = None  # why more budget would not help

    @property
    def stop_reason(self) -> str:
        return self._verdict or SPENT

    def start(self) -> None:
        """Checks the starting point, unless that is done. Raises `NonFiniteError` if nothing can be made of it."""
        workspace, problem = self.workspace, self.workspace.problem
        if self.in_round or workspace.checks_are_exact or problem.sfo_left() < 1:
            return
        if workspace.check_size and problem.sfo_left() < EXACT_FROM_PASSES * problem.size:  # else it was extended
            return
        workspace.fit_checks_to_budget()
        workspace.best.objective = math.inf
        if math.isinf(workspace.check().objective):
            raise NonFiniteError
        workspace.keep_the_better()
        has_pairs = workspace.checks_are_exact and not workspace.is_random and not workspace.parameters.rounds_steps
        self._first_order.may_hand_over = has_pairs
        if has_pairs and problem.size <= FULL_BATCH_UP_TO:
            self.kind = self._full_batch

    def advance(self) -> bool:
        """Takes one step, and the check if that ends a round. Returns False when the run is over."""
        self.start()
        if not self.in_round:
            if self.workspace.checks_are_exact and not norm(self.workspace.best.gradient.flat):
                self._verdict = STATIONARY
            if self._verdict or not self.workspace.check_size or self.kind.affordable_steps() < 1:
                return False
            self.kind.begin()
            self.in_round = True
        elif self.kind.affordable_steps() < 1:  # the budget has changed
            self.end_round()
            return False
        if not self.kind.step() or self._first_order.state.caution < LEAST_CAUTION:
            self.end_round()
        return True

    def end_round(self) -> None:
        """Leaves the weights at the best point that a check has seen."""
        workspace, kind = self.workspace, self.kind
        if not self.in_round:
            return
        self.in_round = False
        if workspace.spare() < 0:
            workspace.parameters.write(workspace.best.point)
            return
        decrease = workspace.best.objective - workspace.check().objective
        if isinstance(kind, FirstOrder):
            self._verdict = STALLED if kind.state.caution < LEAST_CAUTION else None
            self.kind = self._quasi_newton if kind.state.hands_over else kind
        elif (isinstance(kind, FullBatch) or kind.state.moved) and workspace.is_resolved(kind.state.predicted):
            self._verdict = CONVERGED
        else:
            kind.judge(decrease)
            self._choose_after(kind)
        workspace.keep_the_better()

    def _choose_after(self, kind: QuasiNewton | FullBatch) -> None:
        if kind.state.failures >= (FULL_BATCH_FAILURES if kind is self._full_batch else QUASI_NEWTON_FAILURES):
            self.kind, self._first_order.may_hand_over = self._first_order, False
        elif self._quasi_newton.state.batch_size > FULL_BATCH_SHARE * self.workspace.problem.size:
            self.kind = self._full_batch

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
        self.workspace.load_state_dict(state["workspace"])
        self._kronecker.load_state_dict(state["kronecker"])
        for name, kind in self._kinds.items():
            kind.load_state_dict(state["kinds"][name])
        self.kind, self.in_round, self._verdict = self._kinds[state["kind"]], state["in_round"], state["verdict"]
