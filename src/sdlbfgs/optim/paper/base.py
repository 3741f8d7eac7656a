"""Puts the paper's engine behind the interface of `torch.optim.Optimizer`."""

from collections.abc import Callable
from typing import Any

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, Oracle
from sdlbfgs.optim.core.side_effects import outside_autograd
from sdlbfgs.optim.core.watch import REMEDY
from sdlbfgs.optim.paper.adaptive import AdaptiveEngine, AdaptiveLbfgs
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import MiniBatch
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian
from sdlbfgs.optim.paper.migration import from_format_1

# What the warning about a run that goes nowhere advises, for a class that has the option and for a run that uses it.
TRY_ADAPTIVE = f"Pass adaptive=True, which finds its own scale and step size. Or else: {REMEDY}"
ALREADY_ADAPTIVE = "Raise the batch size. For one fixed loss, use SSBroyden."


class EngineOptimizer(FlatOptimizer[Engine]):
    """The base of the paper's optimizers. A subclass chooses the gradient estimator and the inverse Hessian.

    All parameter groups share those two, and differ only in `lr` and `weight_decay`.
    """

    _lasting = ("negative_curvature", "damped", "has_snapshot")

    def _estimator(self, parameters: FlatParameters, options: dict[str, Any]) -> MiniBatch:
        return MiniBatch(parameters)

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return InverseHessian()

    @property
    def negative_curvature(self) -> int:
        """The number of curvature pairs so far that had `s'y < 0`."""
        return self._numbers().get("negative_curvature", 0)

    @property
    def damped(self) -> int:
        """The number of curvature pairs so far that were damped."""
        return self._numbers().get("damped", 0)

    @property
    def next_closure_calls(self) -> int:
        """The number of times that the next `step` will call its closure, unless the weights change before it."""
        return self._current_engine().next_calls()

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes one step on the closure's batch.

        Args:
            closure: Zeroes the gradients, calls `backward` on the loss, and returns the loss. It is called up to
                three times, and must use the same batch each time.

        Returns:
            The loss at the point where the step began.
        """
        return self._attempt("step", closure, self._step)

    def _step(self, engine: Engine, oracle: Oracle) -> None:
        engine.step(oracle, [float(group["lr"]) for group in self.param_groups])

    def _attempt(self, name: str, closure: Closure | None, action: Callable[[Engine, Oracle], object]) -> Any:
        """Runs a step or a snapshot, which is skipped if it meets NaN. Returns the first call's loss."""
        engine = self._engine_for(closure, name)
        if closure is None:
            return None
        warning = f"Skipped a {name} that met NaN or infinity. Check the batch, lower lr or raise delta."
        with outside_autograd(closure, engine.parameters.device) as closure, self._guarding(engine, warning):
            oracle = Oracle(engine.parameters, closure, self._traits, self._decays())
            action(engine, oracle)
            self._watch.step_taken(oracle.first_loss)
        return oracle.loss

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> Engine:
        estimator = self._estimator(parameters, options)
        if options.get("adaptive"):
            self._watch.remedy = ALREADY_ADAPTIVE
            return AdaptiveEngine(parameters, estimator, AdaptiveLbfgs(parameters, options["history_size"]))
        self._watch.remedy = TRY_ADAPTIVE if "adaptive" in self._options else REMEDY
        return Engine(parameters, estimator, self._hessian(parameters, options))

    def _from_format_1(self, saved: dict[str, Any]) -> dict[str, Any]:
        return from_format_1(saved["engine"]) | {"has_snapshot": saved["has_snapshot"]}


class VarianceReducedOptimizer(EngineOptimizer):
    """An optimizer with the outer loop of Algorithm 4.1, which its caller starts by `snapshot`."""

    def snapshot(self, full_closure: Closure) -> Any:
        """Starts an outer loop, by measuring the full gradient at the current point.

        Args:
            full_closure: A closure as for `step`, but on the whole training set. It is called once.

        Returns:
            The loss on the whole training set.
        """
        return self._attempt("snapshot", full_closure, lambda engine, oracle: engine.snapshot(oracle))

    def _step(self, engine: Engine, oracle: Oracle) -> None:
        if not engine.has_snapshot:
            raise RuntimeError(
                f"{type(self).__name__} has no snapshot yet. Call optimizer.snapshot(full_closure) before the first "
                "step, and again about once a pass."
            )
        super()._step(engine, oracle)
