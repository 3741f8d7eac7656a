"""Puts the paper's engine behind the interface of `torch.optim.Optimizer`."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.branchless import Scalar, where
from sdlbfgs.optim.core.engine_state import COUNT_KEY
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.late import Handler, LateReads
from sdlbfgs.optim.core.oracle import Closure, NonFiniteWarning, Oracle
from sdlbfgs.optim.core.side_effects import OutsideAutograd
from sdlbfgs.optim.core.watch import REMEDY
from sdlbfgs.optim.curvature.metric import metric_for
from sdlbfgs.optim.paper.adaptive import AdaptiveEngine, AdaptiveLbfgs
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import MiniBatch
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian
from sdlbfgs.optim.paper.migration import from_format_1
from sdlbfgs.optim.paper.scaled import ScaledEngine, ScaledLbfgs

# What the warning about a run that goes nowhere advises, for a class that has the option and for a run that uses it.
TRY_ADAPTIVE = f"Pass adaptive=True, which finds its own scale and step size. Or else: {REMEDY}"
ALREADY_ADAPTIVE = "Raise the batch size. For one fixed loss, use SSBroyden."


class EngineOptimizer(FlatOptimizer[Engine]):
    """The base of the paper's optimizers. A subclass chooses the gradient estimator and the inverse Hessian.

    All parameter groups share those two, and differ only in `lr` and `weight_decay`.
    """

    _lasting = ("negative_curvature", "damped", "has_snapshot")

    def _reset(self) -> None:
        super()._reset()
        self.late_reads = LateReads()  # on a device, these bring each step's outcome, and so its warnings

    def _flat_parameters(self) -> FlatParameters:
        return FlatParameters(self._trainable(), self.late_reads)

    def _estimator(self, parameters: FlatParameters, options: dict[str, Any]) -> MiniBatch:
        return MiniBatch(parameters)

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return InverseHessian()

    @property
    def negative_curvature(self) -> int:
        """The number of curvature pairs so far that had `s'y < 0`."""
        return int(self._numbers().get("negative_curvature", 0))

    @property
    def damped(self) -> int:
        """The number of curvature pairs so far that were damped."""
        return int(self._numbers().get("damped", 0))

    @property
    def next_closure_calls(self) -> int:
        """The number of times that the next `step` will call its closure, unless the weights change before it."""
        engine = self._current_engine()
        return engine.calls(engine.estimator.extra_calls())

    def closure_calls(self, after_snapshot: bool = False) -> int:
        """Returns how often a step calls its closure as a rule, or if it follows a snapshot.

        Args:
            after_snapshot: Whether the step is the first of an outer loop.
        """
        engine = self._current_engine()
        return engine.calls(0 if after_snapshot else engine.estimator.usual_extra_calls)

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
        engine.step(oracle, [_step_size(group["lr"], engine) for group in self.param_groups])

    def _attempt(self, name: str, closure: Closure | None, action: Callable[[Engine, Oracle], object]) -> Any:
        """Runs a step or a snapshot, which is skipped if it meets NaN. Returns the first call's loss."""
        engine = self._engine_for(closure, name)
        if closure is None:
            return None
        warning = f"Skipped a {name} that met NaN or infinity. Check the batch, lower lr or raise delta."
        self.late_reads.deliver()
        with OutsideAutograd(closure, engine.parameters.device) as closure, self._guarding(engine, warning):
            oracle = Oracle(engine.parameters, closure, self._traits, self._decays())
            action(engine, oracle)
            outcome = where(oracle.is_finite, oracle.first_loss, math.nan)
            engine.parameters.place.tell(outcome, partial(self._note_outcome, warning))
        return oracle.loss

    def _note_outcome(self, warning: str, loss: float) -> None:
        """Takes note of a step's first loss, which is NaN if the device has skipped the step."""
        if math.isnan(loss):
            self._watch.step_skipped()
            warnings.warn(warning, NonFiniteWarning, stacklevel=2)
        else:
            self._watch.step_taken(loss)

    @contextmanager
    def _being_recorded(self) -> Iterator[list[tuple[Tensor, Handler]]]:
        """Surrounds a step that a CUDA graph records. It yields what each replay must ask of `late_reads`."""
        self._traits.may_draw_on_device = False
        try:
            with self.late_reads.held() as reads:
                yield reads
        finally:
            self._traits.may_draw_on_device = True

    def _copied(self, state: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
        """Copies the state, with the engine's numbers as a CPU keeps them, so that it has one form on all devices."""
        copies = super()._copied(state)
        engine = self._held.engine(self.state) if self._held else None
        for entry in copies.values():
            if engine and COUNT_KEY in entry:
                entry.update({key: _on_host(entry[key]) for key in engine.numbers()})
        return copies

    def _build(self, parameters: FlatParameters, options: dict[str, Any]) -> Engine:
        estimator = self._estimator(parameters, options)
        if options.get("adaptive"):
            self._watch.remedy = ALREADY_ADAPTIVE
            if kind := options.get("initial_matrix"):
                hessian = ScaledLbfgs(parameters, options["history_size"], metric_for(parameters, kind))
                return ScaledEngine(parameters, estimator, hessian)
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


def _step_size(lr: Any, engine: Engine) -> Scalar:
    """Returns a group's `lr`, which stays a tensor if it is one on the device, so that a CUDA graph can follow it."""
    return engine.parameters.place.number(lr) if isinstance(lr, Tensor) else float(lr)


def _on_host(number: Any) -> Any:
    if not isinstance(number, Tensor):
        return number
    return number.cpu() if number.dim() else number.item()
