"""Defines `LevenbergMarquardt`, behind the interface of `torch.optim.LBFGS`."""

from typing import Any

from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure
from sdlbfgs.optim.core.refusals import check_count
from sdlbfgs.optim.full_batch.convergence import REASONS
from sdlbfgs.optim.least_squares.base import LeastSquaresOptimizer
from sdlbfgs.optim.least_squares.marquardt import MarquardtEngine
from sdlbfgs.optim.least_squares.recording import Call


class LevenbergMarquardt(LeastSquaresOptimizer[MarquardtEngine]):
    """An optimizer for one fixed loss that is a sum of squares. It takes the place of `torch.optim.LBFGS`.

    It finds the residuals r in the graph of the loss, and their Jacobian J. Each iteration then solves

    ```text
    (J'J + damping D) s = -J'r
    ```

    for the step s, where the diagonal matrix D holds the parameters' scales. With the same Cholesky factor, it then
    bends the step along the valley of the loss.

    Args:
        params: The parameters, or parameter groups. A group may have a `weight_decay`, or an `lr` of 0 to stay as it
            is.
        max_iter: The most iterations in one `step`. Each takes one Jacobian, and calls the closure several times.

    Examples:
        >>> import torch
        >>> x = torch.linspace(0, 4, 50)
        >>> b = torch.tensor([1.0, 1.0], requires_grad=True)
        >>> optimizer = LevenbergMarquardt([b])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (b[0] * torch.exp(-b[1] * x) - 300 * torch.exp(-0.5 * x)).square().mean()
        ...     loss.backward()
        ...     return loss
        >>> _ = optimizer.step(closure)
        >>> [round(value, 2) for value in b.tolist()]
        [300.0, 0.5]

    References:
        Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978).
    """

    _method = "LevenbergMarquardt"
    _for_many_processes = "SSBroyden"
    _limits = ("max_iter",)

    def __init__(self, params: ParamsT, max_iter: int = 20) -> None:
        check_count("max_iter", max_iter)
        super().__init__(params, {"lr": 1.0, "max_iter": max_iter})

    @property
    def reason(self) -> str | None:
        """The reason that the last step ended early, or `None` if more steps may lower the loss."""
        return REASONS[self._numbers().get("reason", 0)]

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes up to `max_iter` iterations, and leaves the parameters at the best point.

        Args:
            closure: A function that zeroes the gradients, calls `loss.backward()` and returns the loss.

        Returns:
            What the closure's first call returned, which is the loss at the point where the step began.
        """
        return self._recorded_step(closure, self._iterate)

    def _iterate(self, engine: MarquardtEngine, call: Call) -> None:
        is_free = [bool(self.param_groups[k]["lr"]) for k in engine.parameters.group_numbers]
        for _ in range(int(self.param_groups[0]["max_iter"])):
            engine.iterate(call, self._decays(), is_free)
            self._watch.step_taken(None)
            if engine.reason:
                break

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> MarquardtEngine:
        return MarquardtEngine(parameters)
