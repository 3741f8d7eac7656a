"""A full-batch round: one call of the loss by the solver of `SSBroyden`."""

from typing import Any

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.engine_state import copy_of, load_copy
from sdlbfgs.optim.core.flat import Vector
from sdlbfgs.optim.full_batch.migration import from_format_1
from sdlbfgs.optim.full_batch.solver import Solver

HISTORY_SIZES = 10, 100  # the least and the greatest
HISTORY_NUMBERS = 2**27  # between those


class FullBatch:
    """A round of `SSBroyden`'s iterations on all the examples."""

    name = "full-batch"

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.solver: Solver | None = None  # most runs never need its memory

    @property
    def reason(self) -> str | None:
        """Why the solver has stopped, if it has."""
        return self.solver.reason if self.solver else None

    def affordable_steps(self) -> int:
        return int(self._workspace.spare() >= 0 and self._workspace.problem.steps_left() > 0)

    def take_round(self) -> None:
        workspace, solver, calls = self._workspace, self._made_solver(), []

        def known(out: Vector) -> float:
            out.flat.copy_(workspace.best.gradient.flat)
            return workspace.best.objective

        def evaluate(out: Vector) -> float:
            calls.append(out)
            return workspace.measure(out)

        solver.begin(known)
        try:
            while not calls and not solver.reason:
                solver.try_step(evaluate)
        finally:
            solver.show_best()
            workspace.best.copy_(solver.best)

    def _made_solver(self) -> Solver:
        if self.solver is None:
            parameters, (least, greatest) = self._workspace.parameters, HISTORY_SIZES
            history_size = min(max(HISTORY_NUMBERS // (2 * parameters.size), least), greatest)
            self.solver = Solver(parameters, history_size, self._workspace.problem.may_back_off)
        return self.solver

    def state_dict(self) -> dict[str, Any]:
        return {"solver": self.solver and copy_of(self.solver)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if saved := state.get("solver"):  # format 1 had none, and goes on with a fresh start
            load_copy(self._made_solver(), from_format_1(saved) if "course" in saved else saved)
