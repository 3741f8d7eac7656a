"""The engine behind the interface of `torch.optim.Optimizer`."""

import warnings
from collections.abc import Callable
from typing import Any

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.errors import NonFiniteError, SkippedBatch, as_number
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, NonFiniteWarning, Oracle
from sdlbfgs.optim.core.side_effects import algebra_beside
from sdlbfgs.optim.curvature.inverse_hessian import InverseHessian
from sdlbfgs.optim.stochastic.engine import Engine
from sdlbfgs.optim.stochastic.estimators import MiniBatch


class EngineOptimizer(FlatOptimizer[Engine]):
    """A subclass chooses the two parts. All parameter groups share them, and differ only in `lr`."""

    _has_snapshot = False

    def _estimator(self, parameters: FlatParameters, options: dict[str, Any]) -> MiniBatch:
        return MiniBatch(parameters)

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return InverseHessian()

    @property
    def negative_curvature(self) -> int:
        """How many pairs had s'y < 0."""
        return self._engine.negative_curvature if self._engine else 0

    @property
    def damped(self) -> int:
        """How many pairs were damped."""
        return self._engine.damped if self._engine else 0

    @property
    def next_closure_calls(self) -> int:
        """How often the next `step` will call its closure, unless the weights are changed before it."""
        return self._current_engine().next_calls()

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes one step on the closure's batch. Returns the loss at the point where the step began."""
        return self._attempt("step", closure, self._step)

    def _step(self, engine: Engine, oracle: Oracle) -> None:
        engine.step(oracle, [float(group["lr"]) for group in self.param_groups])

    def _attempt(self, name: str, closure: Closure | None, action: Callable[[Engine, Oracle], object]) -> Any:
        closure, engine = self._required(closure, name), self._current_engine()
        with algebra_beside(closure, engine.parameters.device) as closure:
            oracle = Oracle(engine.parameters, closure, self._habits, self._decays())
            try:
                action(engine, oracle)
                self._watch.step_taken(as_number(oracle.loss))
                return oracle.loss
            except SkippedBatch:
                self._watch.step_skipped()
                return None
            except NonFiniteError:
                message = f"Skipped a {name} that met NaN or infinity. Check the batch, lower lr or raise delta."
        self._watch.step_skipped()
        warnings.warn(message, NonFiniteWarning, stacklevel=4)
        return oracle.loss

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> Engine:
        engine = Engine(parameters, self._estimator(parameters, options), self._hessian(parameters, options))
        engine.negative_curvature, engine.damped = self.negative_curvature, self.damped
        return engine

    def _own_state(self) -> dict[str, Any]:
        return super()._own_state() | {"has_snapshot": self._has_snapshot}

    def _restore(self, engine: Engine, saved: dict[str, Any]) -> None:
        super()._restore(engine, saved)
        self._has_snapshot = saved["has_snapshot"]


class VarianceReducedOptimizer(EngineOptimizer):
    def snapshot(self, full_closure: Closure) -> Any:
        """Starts an outer loop at the current point. Returns the loss of `full_closure`, on the whole training set."""
        return self._attempt("snapshot", full_closure, self._snapshot)

    def _snapshot(self, engine: Engine, oracle: Oracle) -> None:
        engine.snapshot(oracle)
        self._has_snapshot = True

    def _step(self, engine: Engine, oracle: Oracle) -> None:
        if not self._has_snapshot:
            raise RuntimeError(
                f"{type(self).__name__} has no snapshot yet. Call optimizer.snapshot(full_closure) before the first "
                "step, and again about once a pass."
            )
        super()._step(engine, oracle)
