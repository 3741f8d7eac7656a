"""Records one function of a step's examples as a CUDA graph, and repeats what it did in Python at each replay."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.errors import reason_and_place
from sdlbfgs.lightning.capture.inputs import Inputs
from sdlbfgs.lightning.capture.refusals import CannotCapture, refusing_side_effects
from sdlbfgs.lightning.examples import Piece
from sdlbfgs.lightning.objective import Loss, Objective
from sdlbfgs.optim.core.side_effects import device_module
from sdlbfgs.optim.paper.base import EngineOptimizer

WARM_UPS = 3  # calls that run as usual, in which the libraries and the optimizer set up what they do only once


class Graph:
    """Calls a function on pieces of one form: at first as usual, and then by a replay. Each call does the work once."""

    def __init__(
        self,
        function: Callable[[list[Piece]], Loss],
        inputs: Inputs,
        objective: Objective,
        stream: Any,
        optimizer: EngineOptimizer | None,
    ) -> None:
        """Makes the graph of a function that steps this optimizer, if that is one of the paper's."""
        self._function = function
        self._pieces = inputs.copied()
        self._tensors = Inputs(self._pieces).tensors()
        self._objective = objective
        self._stream = stream
        self._optimizer = optimizer
        self._cuda = device_module(objective.module.device)
        self._warm_ups = 0
        self._graph: Any = None

    def load(self, inputs: Inputs) -> None:
        """Gives the next calls other examples."""
        for target, source in zip(self._tensors, inputs.tensors(), strict=True):
            target.copy_(source)

    def __call__(self) -> Loss:
        if self._warm_ups < WARM_UPS:
            return self._warm_up()
        if self._graph is None:
            self._record()
        return self._replay()

    def _warm_up(self) -> Loss:
        """Runs the function on the stream that will record it, since cuBLAS and autograd keep state for each stream."""
        self._warm_ups += 1
        current = self._cuda.current_stream(self._objective.module.device)
        self._stream.wait_stream(current)
        try:
            with self._cuda.stream(self._stream), refusing_side_effects(self._objective):
                return self._function(self._pieces)
        finally:
            current.wait_stream(self._stream)

    def _record(self) -> None:
        """Runs the function's Python code while the device only notes its kernels, and notes what that has counted."""
        objective = self._objective
        sfo_before = objective.count.sfo
        calls_before = objective.calls
        graph = self._cuda.CUDAGraph()
        recording = self._cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local")
        optimizers_part: Any = self._optimizer._being_recorded() if self._optimizer else nullcontext([])
        try:
            with _without_garbage_collection(), optimizers_part as self._late_reads, recording:
                self._loss = self._function(self._pieces)
        except RuntimeError as error:
            first = error.__context__ if isinstance(error.__context__, RuntimeError) else error  # ending it fails too
            raise CannotCapture(f"recording it failed ({reason_and_place(first)})") from error
        if self._loss is None:
            raise CannotCapture("the module skips batches")
        self._graph = graph
        self._gradients = [(weight, weight.grad) for weight in objective.weights]
        self._sfo = objective.count.sfo - sfo_before
        self._calls = objective.calls - calls_before
        objective.count.sfo = sfo_before
        objective.calls = calls_before

    def _replay(self) -> Tensor:
        self._graph.replay()
        self._objective.count.sfo += self._sfo
        self._objective.calls += self._calls
        for weight, gradient in self._gradients:
            weight.grad = gradient
        if self._optimizer:
            self._optimizer.late_reads.deliver()
            for values, handler in self._late_reads:
                self._optimizer.late_reads.read(values, handler)
        return torch.as_tensor(self._loss).clone()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Keeps an earlier run's graph from being freed, which CUDA forbids while another is recorded."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
