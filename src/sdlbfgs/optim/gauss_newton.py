"""Defines `StochasticGaussNewton`, which is Gauss-Newton on mini-batches as a torch optimizer."""

from typing import Any

from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core.decay import decay, extended, warn_at_the_end
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure
from sdlbfgs.optim.core.refusals import check_count
from sdlbfgs.optim.core.saving import State
from sdlbfgs.optim.least_squares.base import LeastSquaresOptimizer
from sdlbfgs.optim.least_squares.recording import Call
from sdlbfgs.optim.least_squares.spring import SpringEngine


class StochasticGaussNewton(LeastSquaresOptimizer[SpringEngine]):
    """An optimizer that takes Gauss-Newton steps on batches, for a sum of squares with many points and parameters.

    It has nothing to tune. It finds the batch's residuals r and their Jacobian J in the graph of the loss. With a
    preconditioner P from the earlier batches, and a momentum mu, it then updates its direction d and moves along it:

    ```text
    d <- mu d - P J' (J P J' + damping I)^-1 (r + mu J d)
    ```

    A batch of about 400 residuals suits it.

    Args:
        params: The parameters, or parameter groups. A group may have a `weight_decay`, and an `lr`, which is a factor
            on its steps and 1.0 at first.
        total_steps: The length of the run, over which the steps then decay. `None` leaves that to a scheduler.

    Examples:
        >>> import torch
        >>> x = torch.linspace(0, 4, 10_000)
        >>> b = torch.tensor([1.0, 1.0], requires_grad=True)
        >>> optimizer = StochasticGaussNewton([b], total_steps=100)
        >>> for batch in x[torch.randperm(10_000)].split(100):
        ...     def closure():
        ...         optimizer.zero_grad()
        ...         loss = (b[0] * torch.exp(-b[1] * batch) - 3 * torch.exp(-0.5 * batch)).square().mean()
        ...         loss.backward()
        ...         return loss
        ...     _ = optimizer.step(closure)
        >>> [round(value, 2) for value in b.tolist()]
        [3.0, 0.5]

    References:
        Goldshlager, Abrahamsen and Lin, SPRING (arXiv:2401.10190), for the recurrence.
    """

    _method = "StochasticGaussNewton"
    _for_many_processes = "AutoSOAP"
    _lasting = ("steps",)

    def __init__(self, params: ParamsT, total_steps: int | None = None) -> None:
        if total_steps is not None:
            check_count("total_steps", total_steps)
        super().__init__(params, {"lr": 1.0, "total_steps": total_steps})

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes one step on the closure's batch.

        Args:
            closure: A function that zeroes the gradients, calls `loss.backward()` and returns the loss. It is called
                more than once, and must use the same batch each time.

        Returns:
            What the closure's first call returned, which is the loss at the point where the step began.
        """
        return self._recorded_step(closure, self._step)

    def _step(self, engine: SpringEngine, call: Call) -> None:
        total_steps = self.param_groups[0]["total_steps"]
        warn_at_the_end(self._method, engine.steps, total_steps)
        schedule = decay(engine.steps, total_steps)
        factors = [schedule * float(self.param_groups[k]["lr"]) for k in engine.parameters.group_numbers]
        engine.step(call, self._decays(), factors)
        self._watch.step_taken(None)

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> SpringEngine:
        return SpringEngine(parameters)

    def _adopted(self, groups: list[dict[str, Any]], state: State) -> tuple[list[dict[str, Any]], State]:
        return super()._adopted(extended(groups, self.param_groups), state)
