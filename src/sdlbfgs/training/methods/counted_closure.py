"""The closure for any optimizer that decides for itself how often to call it, and so may outrun the budget."""

from contextlib import AbstractContextManager, nullcontext

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.training.methods.base import Abort, Setting


class CountedClosure:
    """Holds the calls of one step to the budget. The objective adds each call's examples to the meter.

    A call raises `Abort` if the budget has less than `cost` left. With a `seed`, all the calls draw the same random
    numbers, so that dropout leaves one fixed loss.
    """

    def __init__(self, setting: Setting, closure: Closure, cost: int, seed: int | None = None) -> None:
        self.first_loss: Loss = None
        self.last_cost = 0  # the SFO calls that the latest call took
        self._setting = setting
        self._closure = closure
        self._cost = cost
        self._seed = seed

    def __call__(self) -> Loss:
        meter = self._setting.meter
        if not meter.affords(self._cost):
            raise Abort
        sfo_before = meter.sfo
        with self._random_numbers():
            loss = self._closure()
        self.last_cost = meter.sfo - sfo_before
        if self.first_loss is None and loss is not None:
            self.first_loss = loss
        return loss

    def _random_numbers(self) -> AbstractContextManager:
        if self._seed is None:
            return nullcontext()
        return own_random_numbers(self._setting.objective.weights[0].device, self._seed)


def required(loss: Loss) -> float:
    """Reads the loss for a method that cannot go on without one."""
    if loss is None:
        raise UserError(
            "The module returned no loss for any batch of a gradient, and this optimizer cannot skip a step. Return "
            "a loss, or use an optimizer such as adamw or sdlbfgs."
        )
    return float(loss)
