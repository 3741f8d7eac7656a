"""The solver of `SSBroyden` on the full batch, as a plan. A step is one iteration."""

from typing import Any

import torch

from sdlbfgs.models.base import Problem
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Habits, Oracle
from sdlbfgs.optim.core.refusals import check_version
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.optim.fixed.solver import Solver
from sdlbfgs.training.methods.plans import Diverged, Plan


class BroydenPlan(Plan):
    search_passes = 25

    def __init__(self, problem: Problem, lr: float, history_size: int, seed: int) -> None:
        super().__init__(problem)
        self._solver = Solver(FlatParameters([problem.weights]), history_size, backs_off=problem.team.size == 1)
        self._lr, self._seed, self._habits = lr, seed, Habits.of_own_closures()

    @torch.no_grad()
    def advance(self) -> bool:
        solver, ended = self._solver, False
        while not ended and not solver.reason and self.problem.meter.affords(self.problem.dataset.size):
            if solver.has_begun:
                ended = solver.try_step(self._evaluate)
            else:
                self._begin()
            solver.show_best()
        self.stop_reason = solver.reason or Plan.stop_reason
        return ended

    def _begin(self) -> None:
        try:
            self._solver.begin(self._evaluate, lr=self._lr)
        except NonFiniteError:
            raise Diverged from None

    def _evaluate(self, out: Vector) -> float:
        parameters = self._solver.parameters
        with own_random_numbers(parameters.device, self._seed):  # so that dropout leaves one fixed loss
            return Oracle(parameters, self.problem.full_closure, self._habits).measure(out, self._solver.best.objective)

    def pair_counts(self) -> tuple[int, int]:
        return self._solver.negative_curvature, 0

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": 1, "solver": self._solver.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, 1)
        self._solver.load_state_dict(state["solver"])
