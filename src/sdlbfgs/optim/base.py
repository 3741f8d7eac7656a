"""The engine behind the interface of `torch.optim.Optimizer`."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from sdlbfgs.optim.engine import Engine
from sdlbfgs.optim.estimators import MiniBatch
from sdlbfgs.optim.flat import FlatParameters
from sdlbfgs.optim.inverse_hessian import InverseHessian
from sdlbfgs.optim.oracle import Closure, NonFiniteError, NonFiniteWarning, Oracle

FORMAT_VERSION = 1


class EngineOptimizer(Optimizer):
    """A subclass chooses the two parts. All parameter groups share them, and differ only in `lr`."""

    _method: str  # names the class in saved state
    _options: tuple[str, ...] = ()  # the settings that the parts are built from

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._reset()
        super().__init__(params, defaults)

    def _reset(self) -> None:
        self._engine: Engine | None = None
        self._layout: list[Any] = []
        self._has_snapshot = False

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

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        lr = param_group.get("lr", self.defaults["lr"])
        if not isinstance(lr, Real | torch.Tensor) or not 0 <= float(lr) < math.inf:
            raise ValueError(f"lr must be a finite number, 0 or more; got {lr!r}.")
        shared = self.param_groups[0] if self.param_groups else self.defaults
        for option in self._options:
            if param_group.setdefault(option, shared[option]) != shared[option]:
                raise ValueError(f"All parameter groups share one {option}. Give it to the constructor instead.")
        super().add_param_group(param_group)

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Takes one step on the closure's batch. Returns the loss at the point where the step began."""
        return self._attempt("step", closure, self._step)

    def _step(self, engine: Engine, oracle: Oracle) -> None:
        engine.step(oracle, [float(group["lr"]) for group in self.param_groups])

    def _attempt(self, name: str, closure: Closure | None, action: Callable[[Engine, Oracle], object]) -> Any:
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.{name} needs a closure that zeroes the gradients, calls backward and returns "
                "the loss. GradScaler and Lightning's 16-mixed withhold it: use bf16-mixed or full precision."
            )
        engine = self._current_engine()
        oracle = Oracle(engine.parameters, closure)
        try:
            with torch.no_grad():
                action(engine, oracle)
        except NonFiniteError:
            message = f"Skipped a {name} that met NaN or infinity. Check the batch, lower lr or raise delta."
            warnings.warn(message, NonFiniteWarning, stacklevel=4)
        return oracle.loss

    def _current_engine(self) -> Engine:
        """Pairs and snapshots describe one set of parameters, so a change to that set starts them anew."""
        layout = self._describe_layout(self.param_groups[0])
        if self._engine is None or layout != self._layout:
            engine = self._new_engine(self.param_groups[0])
            engine.negative_curvature, engine.damped = self.negative_curvature, self.damped
            self._engine, self._layout = engine, layout
        return self._engine

    def _describe_layout(self, options: dict[str, Any]) -> list[Any]:
        groups = [
            [(id(p), p.shape, p.dtype, p.device) for p in group["params"] if p.requires_grad]
            for group in self.param_groups
        ]
        return [groups, [options[name] for name in self._options]]

    def _new_engine(self, options: dict[str, Any]) -> Engine:
        with torch.inference_mode(False):
            parameters = FlatParameters([[p for p in g["params"] if p.requires_grad] for g in self.param_groups])
            return Engine(parameters, self._estimator(parameters, options), self._hessian(parameters, options))

    def state_dict(self) -> dict[str, Any]:
        # Beside torch's "state", not in it: loading that would cast the float64 algebra to the parameters' dtype.
        return super().state_dict() | self._own_state()

    def _own_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "method": self._method,
            "has_snapshot": self._has_snapshot,
            "engine": self._current_engine().state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        engine = self._new_engine(state_dict["param_groups"][0])
        engine.load_state_dict(state_dict["engine"])
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "engine"})
        self._engine, self._layout = engine, self._describe_layout(self.param_groups[0])
        self._has_snapshot = state_dict["has_snapshot"]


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
