"""Puts the self-scaled Broyden method behind the interface of `torch.optim.LBFGS`."""

from numbers import Real
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.errors import ClosureError, SkippedBatch
from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Closure, Oracle
from sdlbfgs.optim.core.ranks import Ranks
from sdlbfgs.optim.core.refusals import check_count, check_not_negative
from sdlbfgs.optim.core.shards import is_sharded, whole
from sdlbfgs.optim.core.side_effects import OutsideAutograd
from sdlbfgs.optim.core.watch import FIXED_LOSS_REMEDY
from sdlbfgs.optim.curvature.subspace import check_memory
from sdlbfgs.optim.full_batch.convergence import HELD, REASONS
from sdlbfgs.optim.full_batch.migration import from_format_1
from sdlbfgs.optim.full_batch.solver import Evaluate, Solver
from sdlbfgs.optim.search.box import Bounds, Box, checked_bounds

LEAST_MAX_EVAL = 25  # by default, so that a step of one iteration has room for its search
NOT_FINITE = "Skipped a step whose loss or gradient is NaN or infinite at its start. Check the data."


class SSBroyden(FlatOptimizer[Solver]):
    """Minimizes one fixed loss by self-scaled Broyden in limited memory. It takes the place of `torch.optim.LBFGS`.

    Each iteration searches along `-H g`. It then rescales the inverse Hessian `H`, and updates it by the member of
    Broyden's family that suits the new curvature pair.

    Args:
        params: Parameters, or parameter groups with their own `bounds`.
        lr: Scales the very first trial, and nothing else. A group whose `lr` is 0 stays as it is.
        max_iter: The most iterations in one `step`.
        max_eval: The most calls of the closure in one `step`. By default it is 1.25 times `max_iter`, and at least 25.
        tolerance_grad: Ends a step once no element of the gradient is larger than this.
        tolerance_change: Ends a step once an iteration changes the loss, or every weight, by less than this.
        history_size: The memory. The matrix takes twice this many vectors, as in `torch.optim.LBFGS`.
        line_search_fn: `"strong_wolfe"` or None. Either way, it uses its line search.
        bounds: A pair `(lower, upper)`. Each is None, a number, or a tensor that broadcasts to every parameter.
        process_group: The ranks over which the loss is averaged. By default they are those of a DDP model in the
            closure.

    Examples:
        >>> import torch
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = SSBroyden([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> _ = optimizer.step(closure)
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Al-Baali (1998), for the update. Urbán, Stefanou and Pons (arXiv:2405.04230), for physics-informed networks.
    """

    _method = "SSBroyden"
    _options = ("history_size",)
    _limits = ("max_iter", "max_eval", "tolerance_grad", "tolerance_change")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: str | None = "strong_wolfe",
        *,
        bounds: Bounds | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        check_count("max_iter", max_iter)
        check_count("history_size", history_size)
        if max_eval is None:
            max_eval = max(max_iter * 5 // 4, LEAST_MAX_EVAL)
        check_not_negative("max_eval", max_eval)
        if line_search_fn not in ("strong_wolfe", None):
            raise ValueError(f"line_search_fn must be 'strong_wolfe' or None; got {line_search_fn!r}.")
        tolerances = {"tolerance_grad": tolerance_grad, "tolerance_change": tolerance_change}
        for name, tolerance in tolerances.items():
            if not isinstance(tolerance, Real | Tensor | None) or tolerance != tolerance:  # NaN differs from itself
                raise ValueError(f"{name} must be a number or None; got {tolerance!r}.")
        limits = {"max_iter": max_iter, "max_eval": max_eval, **tolerances}
        search = {"history_size": int(history_size), "line_search_fn": line_search_fn, "bounds": bounds}
        super().__init__(params, {"lr": lr, **limits, **search})
        self._ranks = None if process_group is None else Ranks(process_group)
        # Sharded parameters are checked in the first step, since that takes all the ranks.
        if any(self._trainable()) and not any(map(is_sharded, self._tensors())):
            check_memory(self._flat_parameters(), int(history_size))

    def __getstate__(self) -> dict[str, Any]:
        """Returns the state for a copy or a pickle, which cannot hold a process group.

        As in DDP, a copy gets the default group if the original had that.
        """
        return super().__getstate__() | {"_had_all_ranks": bool(self._ranks and self._ranks.are_all)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if vars(self).pop("_had_all_ranks", False) and dist.is_initialized():
            self._ranks = Ranks(dist.group.WORLD)

    @property
    def reason(self) -> str | None:
        """A sentence that says why the last step ended early, or None if more steps may lower the loss."""
        return self._early_end or REASONS[self._numbers().get("progress_reason", 0)]

    @property
    def negative_curvature(self) -> int:
        """The number of iterations so far that had `s'y <= 0`."""
        return self._numbers().get("negative_curvature", 0)

    def _reset(self) -> None:
        super()._reset()
        self._ranks = None
        self._early_end: str | None = None  # a reason of the last step that is not the solver's own
        self._watch.remedy = FIXED_LOSS_REMEDY

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> Solver:
        check_memory(parameters, options["history_size"])
        if group := parameters.space.group:
            if self._ranks and self._ranks.size > group.size():
                raise ValueError(
                    "process_group has ranks that hold no shard of these parameters. Make the replicas a dimension of "
                    "the device mesh, as hybrid sharding does, and leave process_group out."
                )
            self._ranks = Ranks(group, has_shards=True)
        return Solver(parameters, options["history_size"])

    def _from_format_1(self, saved: dict[str, Any]) -> dict[str, Any]:
        return from_format_1(saved["engine"])

    def _check_added(self, group: dict[str, Any]) -> None:
        super()._check_added(group)
        group["bounds"] = checked_bounds(group["bounds"], group["params"])

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes up to `max_iter` iterations, and leaves the parameters at the best point.

        Args:
            closure: Zeroes the gradients, calls `backward` on the loss, and returns the loss.

        Returns:
            The loss at the point where the step began.
        """
        solver = self._engine_for(closure, "step")
        counts = self.state[self.param_groups[0]["params"][0]]  # where torch's LBFGS has them
        counts.setdefault("n_iter", 0)
        counts.setdefault("func_evals", 0)
        if closure is None:
            return None
        iterations_before = solver.iterations
        self._early_end = None
        with OutsideAutograd(closure, solver.parameters.device) as closure, self._guarding(solver, NOT_FINITE):
            oracle = Oracle(solver.parameters, closure, self._traits, self._decays())
            try:
                self._iterate(solver, lambda out: self._evaluate(oracle, out, counts), counts)
            finally:  # a rise of exactly 1 tells DeepXDE that there is no more to do
                counts["n_iter"] += max(solver.iterations - iterations_before, 1)
            self._watch.step_taken(None)
        return oracle.loss

    def _iterate(self, solver: Solver, evaluate: Evaluate, counts: dict[str, int]) -> None:
        """Runs the solver until it stops, or until the step meets a tolerance or a limit."""
        limits = self.param_groups[0]
        last_iteration = solver.iterations + limits["max_iter"]
        last_call = counts["func_evals"] + max(limits["max_eval"], 2)
        lr = max(float(group["lr"]) for group in self.param_groups)
        solver.begin(evaluate, self._box(solver.parameters), lr)
        try:
            self._early_end = self._small_gradient(solver) if lr else HELD
            while not (self._early_end or solver.reason):
                is_within_limits = solver.iterations < last_iteration and counts["func_evals"] < last_call
                # After an exception it goes on beyond the limits, so that they cannot hide one that persists.
                if not (is_within_limits or solver.errors):
                    break
                before = solver.iterate
                if solver.try_step(evaluate) and solver.iterate is not before:
                    self._early_end = self._small_gradient(solver) or self._small_change(solver, before)
        finally:
            solver.show_best()

    def _small_gradient(self, solver: Solver) -> str | None:
        """Returns the reason to end the step, if `tolerance_grad` is met."""
        tolerance = self.param_groups[0]["tolerance_grad"]
        if not tolerance:
            return None
        gradient = solver.direction.free_gradient(solver.iterate)
        if solver.parameters.space.largest(gradient) <= tolerance:
            return "The gradient is within tolerance_grad."
        return None

    def _small_change(self, solver: Solver, before: EvaluatedPoint) -> str | None:
        """Returns the reason to end the step, if `tolerance_change` is met."""
        tolerance = self.param_groups[0]["tolerance_change"]
        if not tolerance:
            return None
        now = solver.iterate
        is_loss_settled = abs(now.objective - before.objective) < tolerance
        if is_loss_settled or solver.parameters.space.largest(now.point.flat - before.point.flat) <= tolerance:
            return "The last change was within tolerance_change."
        return None

    def _evaluate(self, oracle: Oracle, out: Vector, counts: dict[str, int]) -> float:
        """Calls the closure, writes the gradient and returns the objective, both as their means over any ranks."""

        def on_this_rank(out: Vector) -> float:
            loss = oracle.gradient(out)
            if loss is None:
                if not out.flat.any():
                    raise SkippedBatch
                raise ClosureError("SSBroyden searches along a line, so its closure must return the loss.")
            return float(whole(loss)) + oracle.decay_penalty()

        counts["func_evals"] += 1
        if self._ranks:
            return self._ranks.measure(on_this_rank, out)
        loss = on_this_rank(out)
        if self._traits.ddp_group is None:
            return loss
        # The call has shown a DDP model. With losses of their own, its ranks would search differently and deadlock.
        self._ranks = Ranks(self._traits.ddp_group)
        return self._ranks.measure(lambda _: loss, out)

    def _box(self, parameters: FlatParameters) -> Box | None:
        """Returns the box that the groups' bounds make, or None if all is free. An `lr` of 0 counts as a bound."""
        groups = self._groups_by_tensor()
        bounds = [checked_bounds(group["bounds"], []) for group in groups]
        held = [not group["lr"] for group in groups]
        return Box.around(parameters, bounds, held) if any(bounds) or any(held) else None
