"""Defines the base of the optimizers that see all parameters as one flat vector."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core import engine_state
from sdlbfgs.optim.core.engine_state import EngineT, HeldEngine, Numbers
from sdlbfgs.optim.core.errors import NonFiniteError, SkippedBatch
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Closure, ClosureTraits, NonFiniteWarning
from sdlbfgs.optim.core.refusals import check_not_negative, check_shapes, named_shapes, refuse_maximize
from sdlbfgs.optim.core.saving import State, VersionedOptimizer
from sdlbfgs.optim.core.watch import Watch


class FlatOptimizer(VersionedOptimizer, Generic[EngineT]):
    """A torch optimizer whose steps are taken by an engine, which all parameter groups share.

    A subclass builds the engine. This class checks the groups, guards each step, and keeps the engine and
    `optimizer.state` in agreement.
    """

    _options: tuple[str, ...] = ()  # the settings that the engine is built from
    _limits: tuple[str, ...] = ()  # other settings that all groups share
    _lasting: tuple[str, ...] = ()  # the engine's numbers that outlast a change of the parameters
    _held: HeldEngine[EngineT] | None
    _layout: list[Any]  # the parameters and the options that the engine was built for

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._reset()
        super().__init__(params, defaults)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores a copy or a pickle. torch's `load_state_dict` calls it too, but with no defaults in the state."""
        if "defaults" in state:
            self._reset()
        self._held = None
        self._layout = []
        super().__setstate__(state)

    def _reset(self) -> None:
        """Sets the attributes that are not saved, for a new optimizer or a copy."""
        self._held = None
        self._layout = []
        self._traits = ClosureTraits()
        self._watch = Watch()

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> EngineT:
        """Returns a new engine for these parameters. `options` is the first parameter group."""
        raise NotImplementedError

    def _from_format_1(self, saved: dict[str, Any]) -> Numbers:
        """Returns the engine's vectors and numbers from a saved state of format 1."""
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a parameter group. The method's own options are shared, so the group cannot change them."""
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
        """Checks the closure that `method` was given, and returns the engine."""
        # torch's distributed checkpoints create the state by a step with no closure and every `lr` at 0.
        only_creates_state = closure is None and not any(group["lr"] for group in self.param_groups)
        if not callable(closure) and not only_creates_state:
            raise TypeError(
                f"{type(self).__name__}.{method} needs a closure that zeroes the gradients, calls backward and returns "
                "the loss. For a loop without one, use AutoSOAP. That also goes with GradScaler and Lightning's "
                "16-mixed, which withhold the closure; or use bf16-mixed."
            )
        if closure and not self._layout and any(map(is_lazy, self._tensors())):
            with torch.enable_grad():
                closure()  # this call gives the lazy layers their shapes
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
        for group in self.param_groups:
            if group.get("weight_decay"):
                return [each.get("weight_decay", 0) for each in self._groups_by_tensor()]
        return []

    def _groups_by_tensor(self) -> list[dict[str, Any]]:
        """Returns the group of each trainable tensor, in the engine's order."""
        return [group for group, tensors in zip(self.param_groups, self._trainable(), strict=True) for _ in tensors]

    def _current_engine(self) -> EngineT:
        """Returns the engine, which it builds anew if the parameters, the options or the state have changed.

        What an engine has learnt describes one set of parameters, so a change to that set drops it.
        """
        layout = self._describe_layout()
        if self._held and layout == self._layout:
            engine = self._held.engine(self.state)
            if engine:
                return engine
        has_changed = bool(self._layout) and layout != self._layout
        with torch.inference_mode(False), torch.no_grad():
            engine = self._build(self._flat_parameters(), self.param_groups[0])
            if has_changed or not engine_state.load_if_it_fits(engine, self.state):
                lasting = {key: value for key, value in self._numbers().items() if key in self._lasting}
                engine.restore(engine.numbers() | lasting)
                self._traits = ClosureTraits()
            self._held = HeldEngine(engine, self.state)
            self._layout = layout
        return engine

    def _numbers(self) -> Numbers:
        return engine_state.numbers_in(self.state)

    def _show_numbers(self, engine: EngineT) -> None:
        """Copies the engine's numbers into `optimizer.state`. Its vectors are there already, as views."""
        self.state[engine.parameters.tensors[0]].update(engine.numbers())

    def _describe_layout(self) -> list[Any]:
        """Returns all that an engine is built from, in a form that can be compared."""
        tensors = [
            (number, id(p), p.shape, p.dtype, p.device)
            for number, group in enumerate(self.param_groups)
            for p in group["params"]
            if p.requires_grad and not is_lazy(p)
        ]
        return [tensors, len(self.param_groups), *map(self.param_groups[0].get, self._options)]

    def _trainable(self) -> list[list[Tensor]]:
        """Returns each group's trainable tensors. A lazy layer that has not run has nothing to train yet."""
        return [[p for p in group["params"] if p.requires_grad and not is_lazy(p)] for group in self.param_groups]

    def _flat_parameters(self) -> FlatParameters:
        return FlatParameters(self._trainable())

    def _migrated(self, saved: dict[str, Any]) -> tuple[list[dict[str, Any]], State]:
        check_shapes(named_shapes(self.param_groups, frozen_too=False), saved["shapes"])
        engine = self._build(self._flat_parameters(), saved["param_groups"][0])
        engine_state.load_copy(engine, self._from_format_1(saved))
        tensors = self._tensors()
        state = {tensors[number]: dict(entry) for number, entry in saved["state"].items()}
        engine_state.show(engine, state)
        return saved["param_groups"], state

    def _adopted(self, groups: list[dict[str, Any]], state: State) -> tuple[list[dict[str, Any]], State]:
        """Returns the saved groups and state as they are, since the next step copies the tensors into an engine."""
        return groups, {tensor: dict(entry) for tensor, entry in state.items()}
