"""What the optimizers on one flat vector share: their groups, their closure, and an engine that follows their state."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core import engine_state
from sdlbfgs.optim.core.engine_state import EngineT, Numbers, Shown
from sdlbfgs.optim.core.errors import NonFiniteError, SkippedBatch
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, ClosureTraits, NonFiniteWarning
from sdlbfgs.optim.core.refusals import check_not_negative, check_shapes, named_shapes, refuse_maximize
from sdlbfgs.optim.core.saving import State, VersionedOptimizer
from sdlbfgs.optim.core.watch import Watch


class FlatOptimizer(VersionedOptimizer, Generic[EngineT]):
    """A subclass builds the engine, which all parameter groups share."""

    _options: tuple[str, ...] = ()  # the settings that the engine is built from
    _limits: tuple[str, ...] = ()  # other settings that all groups share
    _lasting: tuple[str, ...] = ()  # the engine's numbers that outlast a change of the parameters
    _shown: Shown[EngineT] | None
    _layout: list[Any]

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._reset()
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Serves deepcopy and pickle, and torch's `load_state_dict`, which passes no defaults."""
        if "defaults" in state:
            self._reset()
        self._shown, self._layout = None, []
        super().__setstate__(state)

    def _reset(self) -> None:
        self._shown, self._layout = None, []
        self._traits, self._watch = ClosureTraits(), Watch()

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> EngineT:
        raise NotImplementedError

    def _from_format_1(self, saved: dict[str, Any]) -> Numbers:
        """The engine's vectors and numbers."""
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        check_not_negative("lr", param_group.get("lr", self.defaults["lr"]))
        check_not_negative("weight_decay", param_group.get("weight_decay", 0))
        shared = self.param_groups[0] if self.param_groups else self.defaults
        for option in self._options + self._limits:
            if option in shared:  # a switch that is off has no key
                param_group.setdefault(option, shared[option])
            if param_group.get(option, False) != shared.get(option, False):
                raise ValueError(f"All parameter groups share one {option}. Give it to the constructor instead.")
        refuse_maximize(param_group)
        super().add_param_group(param_group)

    def _engine_for(self, closure: Closure | None, method: str) -> EngineT:
        """torch's checkpoints make the state by a step with no closure and no `lr`. That gets the engine too."""
        if not callable(closure) and (closure is not None or any(group["lr"] for group in self.param_groups)):
            raise TypeError(
                f"{type(self).__name__}.{method} needs a closure that zeroes the gradients, calls backward and returns "
                "the loss. For a loop without one, use AutoSOAP. That also goes with GradScaler and Lightning's "
                "16-mixed, which withhold the closure; or use bf16-mixed."
            )
        if closure and not self._layout and any(map(is_lazy, self._tensors())):
            with torch.enable_grad():
                closure()  # which gives lazy layers their shapes
        return self._current_engine()

    @contextmanager
    def _guarding(self, engine: EngineT, warning: str) -> Iterator[None]:
        """Surrounds a step. A batch that the closure skips ends it in silence, and NaN ends it with this warning."""
        try:
            yield
        except SkippedBatch:
            self._watch.step_skipped()
        except NonFiniteError:
            self._watch.step_skipped()
            warnings.warn(warning, NonFiniteWarning, stacklevel=3)
        finally:
            self._show_numbers(engine)

    def _decays(self) -> list[float]:
        """Returns each trainable tensor's weight decay, or nothing if no group has one."""
        if not any(group.get("weight_decay") for group in self.param_groups):
            return []
        return [group.get("weight_decay", 0) for group in self.param_groups for p in group["params"] if p.requires_grad]

    def _current_engine(self) -> EngineT:
        """What an engine has learnt describes one set of parameters, so a change to that set starts it anew."""
        layout = self._describe_layout()
        if self._shown and layout == self._layout and (engine := self._shown.engine(self.state)):
            return engine
        has_changed = bool(self._layout) and layout != self._layout
        with torch.inference_mode(False), torch.no_grad():
            engine = self._build(self._flat_parameters(), self.param_groups[0])
            if has_changed or not engine_state.load_if_it_fits(engine, self.state):
                lasting = {key: value for key, value in self._numbers().items() if key in self._lasting}
                engine.restore(engine.numbers() | lasting)
                self._traits = ClosureTraits()
            self._shown, self._layout = Shown(engine, self.state), layout
        return engine

    def _numbers(self) -> Numbers:
        return engine_state.numbers_in(self.state)

    def _show_numbers(self, engine: EngineT) -> None:
        self.state[engine.parameters.tensors[0]].update(engine.numbers())

    def _describe_layout(self) -> list[Any]:
        groups = [[(id(p), p.shape, p.dtype, p.device) for p in group] for group in self._trainable()]
        return [groups, [self.param_groups[0].get(name) for name in self._options]]

    def _trainable(self) -> list[list[Tensor]]:
        """Returns each group's trainable tensors. A lazy layer that has not run has nothing to train yet."""
        return [[p for p in group["params"] if p.requires_grad and not is_lazy(p)] for group in self.param_groups]

    def _flat_parameters(self) -> FlatParameters:
        return FlatParameters(self._trainable())

    def _migrated(self, saved: dict[str, Any]) -> tuple[list[dict[str, Any]], State]:
        check_shapes(named_shapes(self.param_groups, frozen_too=False), saved["shapes"])
        engine = self._build(self._flat_parameters(), saved["param_groups"][0])
        engine_state.load_copy(engine, self._from_format_1(saved))
        state = {self._tensors()[number]: dict(entry) for number, entry in saved["state"].items()}
        engine_state.show(engine, state)
        return saved["param_groups"], state

    def _adopted(self, groups: list[dict[str, Any]], state: State) -> tuple[list[dict[str, Any]], State]:
        """The next step copies the tensors into an engine."""
        return groups, {tensor: dict(entry) for tensor, entry in state.items()}
