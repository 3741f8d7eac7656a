"""The engine behind the interface of `torch.optim.Optimizer`."""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import zip_longest
from numbers import Real
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, Habits, NonFiniteError, NonFiniteWarning, Oracle
from sdlbfgs.optim.core.side_effects import algebra_beside
from sdlbfgs.optim.curvature.inverse_hessian import InverseHessian
from sdlbfgs.optim.stochastic.engine import Engine
from sdlbfgs.optim.stochastic.estimators import MiniBatch

FORMAT_VERSION = 1


class EngineOptimizer(Optimizer):
    """A subclass chooses the two parts. All parameter groups share them, and differ only in `lr`."""

    _method: str  # names the class in saved state
    _options: tuple[str, ...] = ()  # the settings that the parts are built from

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._reset()
        super().__init__(params, defaults)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "saved": self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Serves deepcopy and pickle, and torch's `load_state_dict`, which passes no "saved"."""
        super().__setstate__({key: value for key, value in state.items() if key != "saved"})
        if "saved" in state:
            self._reset()
            self._restore(self._engine_from(state["saved"], self.param_groups[0]), state["saved"])

    def _reset(self) -> None:
        self._engine: Engine | None = None
        self._layout: list[Any] = []
        self._has_snapshot = False
        self._habits = Habits()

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
        with algebra_beside(closure, engine.parameters.device) as closure:
            oracle = Oracle(engine.parameters, closure, self._habits)
            try:
                action(engine, oracle)
                return oracle.loss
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
            self._engine, self._layout, self._habits = engine, layout, Habits()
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
        engine = self._current_engine()
        return {
            "format_version": FORMAT_VERSION,
            "method": self._method,
            "shapes": [list(tensor.shape) for tensor in engine.parameters.tensors],
            "has_snapshot": self._has_snapshot,
            "engine": engine.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in torch, the saved settings replace the constructor's. A state that is refused changes nothing."""
        if state_dict.get("format_version", 0) > FORMAT_VERSION:
            raise ValueError(
                f"The state has format version {state_dict['format_version']}. Upgrade sdlbfgs to load it."
            )
        if (method := state_dict.get("method", "another optimizer")) != self._method:
            raise ValueError(f"The state is from {method}, and this is {self._method}. Load it into the same class.")
        engine = self._engine_from(state_dict, state_dict["param_groups"][0])
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "engine"})
        self._restore(engine, state_dict)

    def _engine_from(self, saved: dict[str, Any], options: dict[str, Any]) -> Engine:
        for (name, shape), saved_shape in zip_longest(self._named_shapes(), saved["shapes"], fillvalue=(None, None)):
            if name is None or shape != saved_shape:
                fault = f"{name} has shape {shape}" if name else "this model has fewer trainable parameters"
                had = f"shape {saved_shape}" if isinstance(saved_shape, list) else "no such parameter"
                raise ValueError(
                    f"The state is from another model: {fault}, and the state has {had} there. "
                    "Build the model as it was saved, with the same parameters frozen."
                )
        engine = self._new_engine(options)
        engine.load_state_dict(saved["engine"])
        return engine

    def _named_shapes(self) -> Iterator[tuple[str, list[int]]]:
        for number, group in enumerate(self.param_groups):
            names = group.get("param_names") or (f"{k} of group {number}" for k in range(len(group["params"])))
            for name, tensor in zip(names, group["params"], strict=True):
                if tensor.requires_grad:
                    yield f"parameter {name}", list(tensor.shape)

    def _restore(self, engine: Engine, saved: dict[str, Any]) -> None:
        self._engine, self._layout = engine, self._describe_layout(self.param_groups[0])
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
