"""Holds what the optimizers for sums of squares share: their refusals, and a closure whose residuals are recorded."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.engine_state import SavedEngine
from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.oracle import Closure, Oracle
from sdlbfgs.optim.core.shards import is_sharded
from sdlbfgs.optim.core.side_effects import OutsideAutograd
from sdlbfgs.optim.core.watch import FIXED_LOSS_REMEDY
from sdlbfgs.optim.least_squares.recording import Call, Recorder, Wanted

NOT_FINITE = "Ended a step at a point where the loss or its Jacobian is NaN or infinite. Check the data."


class RecordingEngine(SavedEngine, Protocol):
    """An engine that reads the closure's residuals through a `Recorder`."""

    recorder: Recorder


RecordingEngineT = TypeVar("RecordingEngineT", bound=RecordingEngine)


class LeastSquaresOptimizer(FlatOptimizer[RecordingEngineT]):
    """An optimizer that takes its steps from the residuals in the loss's graph, and not from the gradient."""

    _for_many_processes: str  # names the class to use instead in a run with several processes

    def _reset(self) -> None:
        super()._reset()
        self._watch.remedy = FIXED_LOSS_REMEDY

    def _check_added(self, group: dict[str, Any]) -> None:
        super()._check_added(group)
        if any(map(is_sharded, group["params"])):
            raise ValueError(self._needs_one_process("FSDP2 or tensor parallelism"))
        if group.get("bounds") is not None:
            raise ValueError(f"{self._method} takes no bounds. Reparametrize, or use SSBroyden.")

    def _recorded_step(self, closure: Closure | None, take_step: Callable[[RecordingEngineT, Call], None]) -> Any:
        """Takes a step through the engine's recorder, and returns the first call's loss."""
        engine = self._engine_for(closure, "step")
        if closure is None:
            return None
        unused_gradient = engine.parameters.new_vector()

        def call(wanted: Wanted) -> None:
            engine.recorder.wanted = wanted
            oracle.gradient(unused_gradient)
            if self._traits.ddp_group and self._traits.ddp_group.size() > 1:
                raise ClosureError(self._needs_one_process("DistributedDataParallel"))

        with OutsideAutograd(closure, engine.parameters.device) as closure, self._guarding(engine, NOT_FINITE):
            oracle = Oracle(engine.parameters, engine.recorder.around(closure), self._traits)
            take_step(engine, call)
        return oracle.loss

    def _needs_one_process(self, setting: str) -> str:
        needs = f"{self._method} needs all residuals and parameters in one process."
        return f"{needs} Under {setting}, use {self._for_many_processes}."
