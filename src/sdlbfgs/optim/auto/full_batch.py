"""Takes the full-batch rounds, each of which is one call of the loss by the solver of `SSBroyden`."""

from typing import Any

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.engine_state import copy_of, load_copy
from sdlbfgs.optim.core.flat import Vector
from sdlbfgs.optim.full_batch.migration import from_format_1
from sdlbfgs.optim.full_batch.solver import Solver

HISTORY_NUMBERS = 2**27  # the history is as long as fits in so many numbers
HISTORY_SIZES = 10, 100  # but its length stays between these


class FullBatch:
    """Runs `SSBroyden`'s iterations on all the examples, from the best point."""

    name = "full-batch"

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.solver: Solver | None = None  # most runs never need its memory

    @property
    def reason(self) -> str | None:
        """The reason that the solver has stopped, or None if it has not."""
        return self.solver.reason if self.solver else None

    def affordable_steps(self) -> int:
        return int(self._workspace.spare() >= 0 and self._workspace.problem.steps_left() > 0)

    def take_round(self) -> None:
        """Runs the solver until it has called the loss, or has stopped."""
        workspace = self._workspace
        solver = self._made_solver()
        has_called = False

        def known(out: Vector) -> float:
            out.flat.copy_(workspace.best.gradient.flat)
            return workspace.best.objective

        def evaluate(out: Vector) -> float:
            nonlocal has_called
            has_called = True
            return workspace.measure(out)

        solver.begin(known)
        try:
            while not has_called and not solver.reason:
                solver.try_step(evaluate)
        finally:
            solver.show_best()
            workspace.best.copy_(solver.best)

    def _made_solver(self) -> Solver:
        if self.solver is None:
            parameters = self._workspace.parameters
            least, greatest = HISTORY_SIZES
            history_size = min(max(HISTORY_NUMBERS // (2 * parameters.size), least), greatest)
            self.solver = Solver(parameters, history_size, self._workspace.problem.may_back_off)
        return self.solver

    def state_dict(self) -> dict[str, Any]:
        return {"solver": self.solver and copy_of(self.solver)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = state.get("solver")
        if not saved:  # format 1 kept no solver either, so its runs go on with a new one
            return
        if "course" in saved:
            saved = from_format_1(saved)
        load_copy(self._made_solver(), saved)
