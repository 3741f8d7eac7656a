"""What the optimizers on one flat vector share: their groups, and the saving and loading of their state."""

from typing import Any, Generic, Protocol, TypeVar

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, Habits
from sdlbfgs.optim.core.refusals import check_not_negative, check_origin, check_shapes, named_shapes, refuse_maximize
from sdlbfgs.optim.core.watch import Watch

FORMAT_VERSION = 1


class Method(Protocol):
    parameters: FlatParameters

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


EngineT = TypeVar("EngineT", bound=Method)


class FlatOptimizer(Optimizer, Generic[EngineT]):
    """A subclass builds the engine, which all parameter groups share."""

    _method: str  # names the class in saved state
    _options: tuple[str, ...] = ()  # the settings that the engine is built from
    _limits: tuple[str, ...] = ()  # other settings that all groups share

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
        self._engine: EngineT | None = None
        self._layout: list[Any] = []
        self._habits, self._watch = Habits(), Watch()

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> EngineT:
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_not_negative("lr", param_group.get("lr", self.defaults["lr"]))
        check_not_negative("weight_decay", param_group.get("weight_decay", 0))
        shared = self.param_groups[0] if self.param_groups else self.defaults
        for option in self._options + self._limits:
            if param_group.setdefault(option, shared[option]) != shared[option]:
                raise ValueError(f"All parameter groups share one {option}. Give it to the constructor instead.")
        refuse_maximize(param_group)
        super().add_param_group(param_group)

    def _required(self, closure: Closure | None, method: str) -> Closure:
        if not callable(closure):
            raise TypeError(
                f"{type(self).__name__}.{method} needs a closure that zeroes the gradients, calls backward and returns "
                "the loss. For a loop without one, use AutoSOAP. That also goes with GradScaler and Lightning's "
                "16-mixed, which withhold the closure; or use bf16-mixed."
            )
        return closure

    def _decays(self) -> list[float]:
        """Of each trainable tensor, or nothing if no group has a `weight_decay`."""
        if not any(group.get("weight_decay") for group in self.param_groups):
            return []
        return [group.get("weight_decay", 0) for group in self.param_groups for p in group["params"] if p.requires_grad]

    def _current_engine(self) -> EngineT:
        """What an engine has learnt describes one set of parameters, so a change to that set starts it anew."""
        layout = self._describe_layout(self.param_groups[0])
        if self._engine is None or layout != self._layout:
            self._engine, self._layout, self._habits = self._new_engine(self.param_groups[0]), layout, Habits()
        return self._engine

    def _describe_layout(self, options: dict[str, Any]) -> list[Any]:
        groups = [
            [(id(p), p.shape, p.dtype, p.device) for p in group["params"] if p.requires_grad]
            for group in self.param_groups
        ]
        return [groups, [options[name] for name in self._options]]

    def _flat_parameters(self) -> FlatParameters:
        return FlatParameters([[p for p in group["params"] if p.requires_grad] for group in self.param_groups])

    def _new_engine(self, options: dict[str, Any]) -> EngineT:
        with torch.inference_mode(False):
            return self._build(self._flat_parameters(), options)

    def state_dict(self) -> dict[str, Any]:
        # Beside torch's "state", not in it: loading that would cast the float64 algebra to the parameters' dtype.
        return super().state_dict() | self._own_state()

    def _own_state(self) -> dict[str, Any]:
        engine = self._current_engine()
        return {
            "format_version": FORMAT_VERSION,
            "method": self._method,
            "shapes": [list(tensor.shape) for tensor in engine.parameters.tensors],
            "engine": engine.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in torch, the saved settings replace the constructor's. A state that is refused changes nothing."""
        check_origin(state_dict, self._method, FORMAT_VERSION)
        engine = self._engine_from(state_dict, state_dict["param_groups"][0])
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "engine"})
        self._restore(engine, state_dict)

    def _engine_from(self, saved: dict[str, Any], options: dict[str, Any]) -> EngineT:
        check_shapes(named_shapes(self.param_groups, frozen_too=False), saved["shapes"])
        engine = self._new_engine(options)
        engine.load_state_dict(saved["engine"])
        return engine

    def _restore(self, engine: EngineT, saved: dict[str, Any]) -> None:
        self._engine, self._layout = engine, self._describe_layout(self.param_groups[0])
