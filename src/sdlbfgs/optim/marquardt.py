"""Levenberg-Marquardt, behind the interface of `torch.optim.LBFGS`."""

import warnings
from typing import Any

from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.errors import ClosureError, NonFiniteError, SkippedBatch
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, NonFiniteWarning, Oracle
from sdlbfgs.optim.core.refusals import check_count
from sdlbfgs.optim.core.shards import is_sharded
from sdlbfgs.optim.core.side_effects import outside_autograd
from sdlbfgs.optim.core.watch import FIXED_LOSS_REMEDY
from sdlbfgs.optim.full_batch.convergence import REASONS
from sdlbfgs.optim.least_squares.solver import Solver

ONE_PROCESS = "LevenbergMarquardt needs all residuals and parameters in one process. Under {}, use SSBroyden."


class LevenbergMarquardt(FlatOptimizer[Solver]):
    """Levenberg-Marquardt for a loss that is a sum of squares. It takes the place of `torch.optim.LBFGS`.

    It finds the residuals r in the graph of the loss, and their Jacobian J. Each iteration then solves
    `(J'J + damping D) s = -J'r`, and bends the step s along the valley with the same Cholesky factor.

    Args:
        params: Parameters, or parameter groups. A group may have a `weight_decay`, or an `lr` of 0 to stay as it is.
        max_iter: Iterations in one `step`. Each takes one Jacobian, and calls the closure several times.

    Example:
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
    _limits = ("max_iter",)

    def __init__(self, params: ParamsT, max_iter: int = 20) -> None:
        check_count("max_iter", max_iter)
        super().__init__(params, {"lr": 1.0, "max_iter": max_iter})

    @property
    def reason(self) -> str | None:
        """Why the last step ended early, or None if more steps may lower the loss."""
        return REASONS[self._numbers().get("reason", 0)]

    def _reset(self) -> None:
        super()._reset()
        self._watch.remedy = FIXED_LOSS_REMEDY

    def _check_added(self, group: dict[str, Any]) -> None:
        super()._check_added(group)
        if any(map(is_sharded, group["params"])):
            raise ValueError(ONE_PROCESS.format("FSDP2 or tensor parallelism"))
        if group.get("bounds") is not None:
            raise ValueError("LevenbergMarquardt takes no bounds. Reparametrize, or use SSBroyden.")

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> Solver:
        return Solver(parameters)

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes up to `max_iter` iterations, and leaves the best point. Returns the first call's loss."""
        solver = self._engine_for(closure, "step")
        if closure is None:
            return None
        parameters, recorder, traits = solver.parameters, solver.recorder, self._traits
        is_free, unused = [bool(self.param_groups[k]["lr"]) for k in parameters.group_numbers], parameters.new_vector()

        def call(with_jacobian: bool) -> None:
            recorder.with_jacobian = with_jacobian
            oracle.gradient(unused)
            if traits.ddp_group and traits.ddp_group.size() > 1:
                raise ClosureError(ONE_PROCESS.format("DistributedDataParallel"))

        with outside_autograd(closure, parameters.device) as closure:
            oracle = Oracle(parameters, recorder.around(closure), traits)
            try:
                for _ in range(int(self.param_groups[0]["max_iter"])):
                    solver.iterate(call, self._decays(), is_free)
                    self._watch.step_taken(None)
                    if solver.reason:
                        break
            except SkippedBatch:
                self._watch.step_skipped()
            except NonFiniteError:
                self._watch.step_skipped()
                message = "Ended a step at a point where the loss or its Jacobian is NaN or infinite. Check the data."
                warnings.warn(message, NonFiniteWarning, stacklevel=3)
            finally:
                self._show_numbers(solver)
        return oracle.loss
