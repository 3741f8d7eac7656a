"""`StochasticGaussNewton` as a method, and what it shares with `LevenbergMarquardt`.

A call of the closure costs its examples, and each row of a Jacobian is one more SFO call.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from sdlbfgs.data.sampler import FIXED_DRAW
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.optim.core.engine_state import numbers_in
from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.gauss_newton import StochasticGaussNewton
from sdlbfgs.optim.least_squares.recording import Recorder
from sdlbfgs.training.methods.base import Abort, Ended, Method, Setting
from sdlbfgs.training.methods.counted_closure import CountedClosure

CALLS = 2  # of the closure in a step; one that has to be shortened takes more
# The words by which an optimizer's message names a remedy, and the config's words for the same.
_REMEDIES_IN_CONFIG = {
    "StochasticGaussNewton on": "optimizer=gauss_newton",
    "SSBroyden": "optimizer=ssbroyden",
    "a new batch": "batch_size",
}


class GaussNewtonMethod(Method):
    """Counts the Jacobian's rows, and holds the optimizer to the budget within a step."""

    calls_again = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(replace(setting, accumulates=1), StochasticGaussNewton(setting.for_optimizer()))

    def next_cost(self) -> int:
        return self._cost(CALLS) + self._usual_rows

    def steps_within(self, sfo: int) -> int:
        return sfo // (CALLS * self.batch_size)

    def step(self, closure: Closure) -> Loss:
        counted = CountedClosure(self.setting, closure, cost=self.next_examples + self._usual_rows)
        try:
            with as_user_error():
                return self.optimizer.step(counted)
        except Abort as abort:  # the step is undone, and its calls stay counted
            raise abort.__cause__ or Ended from None
        finally:
            self.setting.meter.sfo += numbers_in(self.optimizer.state).get("rows", 0)

    @cached_property
    def _usual_rows(self) -> int:
        """The rows of a batch's Jacobian, as measured on the first examples."""
        return count_residuals(self.setting, self.optimizer, torch.arange(self.batch_size))


def count_residuals(setting: Setting, optimizer: torch.optim.Optimizer, examples: Tensor | None) -> int:
    """Returns how many residuals the loss has on these examples, or on all, by a call that is not counted."""
    recorder = Recorder(FlatParameters([setting.objective.weights]), type(optimizer).__name__, lambda _: None)
    uncounted = setting.objective.for_evaluation(l2=0.0)
    uncounted.adapt_to(optimizer)
    pieces = setting.pieces_of(examples, FIXED_DRAW)
    with as_user_error(), uncounted.evaluating():
        recorded_closure = recorder.around(lambda: uncounted.compute(pieces()))
        recorded_closure()
    return recorder.evaluation.count


@contextmanager
def as_user_error() -> Iterator[None]:
    """Passes on an optimizer's refusal of the loss, with the config's words for its remedy."""
    try:
        yield
    except ClosureError as error:
        remedies = " or ".join(key for words, key in _REMEDIES_IN_CONFIG.items() if words in str(error))
        raise UserError(f"{error} Here that is {remedies}." if remedies else str(error)) from error
