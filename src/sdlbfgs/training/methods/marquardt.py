"""`LevenbergMarquardt` on the full batch, as a plan. A step is one iteration.

A call of the closure costs a pass, as any method's does, though most take no gradient. Each row of the Jacobian is one
more gradient, and so one more SFO call.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch

from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.optim.least_squares.recording import Recorder
from sdlbfgs.optim.marquardt import LevenbergMarquardt
from sdlbfgs.training.methods.plans import Abort, Diverged, Plan


class MarquardtPlan(Plan):
    search_passes = 25

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem)
        problem.needs_autograd, self._seed = True, seed
        self.optimizer = LevenbergMarquardt([{"params": problem.weights, "weight_decay": 2 * problem.l2}], max_iter=1)
        recorder, examples = Recorder(FlatParameters([problem.weights])), problem.train_examples
        with _as_user_error(), problem.evaluating():
            recorder.around(lambda: problem.objective(problem.chunks(examples), len(examples)))()
        self._rows = recorder.evaluation.count

    def next_cost(self) -> int:
        return 2 * self.problem.dataset.size + self._rows

    @torch.no_grad()
    def advance(self) -> bool:
        problem, calls = self.problem, count()
        if self.optimizer.reason or not problem.meter.affords(self.next_cost()):
            self.stop_reason = self.optimizer.reason or Plan.stop_reason
            return False

        def closure() -> float:
            if not problem.meter.affords(problem.dataset.size):
                raise Abort
            with own_random_numbers(problem.device, self._seed):  # so that dropout leaves one fixed loss
                value = problem.full_closure()
            if not next(calls) and not math.isfinite(value):
                raise Diverged
            return value

        problem.meter.sfo += self._rows
        try:
            with _as_user_error():
                self.optimizer.step(closure)
        except Abort:  # the iteration is undone, and its calls stay counted
            return False
        return True

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])


@contextmanager
def _as_user_error() -> Iterator[None]:
    try:
        yield
    except ClosureError as error:
        raise UserError(f"{error} Here that is optimizer=ssbroyden.") from error
