"""Chooses for each step the graph that can take it, and drops the graphs when what they were recorded on changes."""

from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from sdlbfgs.lightning.capture.graph import Graph
from sdlbfgs.lightning.capture.inputs import Inputs
from sdlbfgs.lightning.capture.rates import Rates, parts_of
from sdlbfgs.lightning.capture.refusals import CannotCapture, searches
from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.lightning.objective import Closure, Loss, Objective
from sdlbfgs.optim.core.side_effects import device_module
from sdlbfgs.optim.paper.base import EngineOptimizer

MOST_FORMS = 8  # of batches; each has a graph, with memory of its own
MOST_CHANGES = 10  # of the optimizer or the weights' memory, in steps in a row


class CapturedSteps:
    """Takes an objective's steps as CUDA graphs. Of a step with a line search, only the closure is one."""

    def __init__(self, objective: Objective, step_optimizer: Callable[[Closure], Loss]) -> None:
        module = objective.module
        self._objective = objective
        self._step_optimizer = step_optimizer
        self._stream = device_module(module.device).Stream(module.device)
        self._layers = list(module.modules())
        self._graphs: dict[Hashable, Graph] = {}
        self._recorded_on: list[Any] = []
        self._kept: list[Tensor] = []
        self._changes = 0

    def step(self, optimizer: Optimizer, pieces: Pieces) -> Loss:
        objective = self._objective
        closure = objective.step_closure(pieces)
        if isinstance(optimizer, EngineOptimizer) and optimizer.next_closure_calls != optimizer.closure_calls():
            return self._step_optimizer(closure)  # as after a snapshot
        self._drop_stale_graphs(optimizer)
        graph = self._graph_for(Inputs(list(pieces())), optimizer)
        if searches(optimizer):
            objective.keeps_trials_apart = False  # what it keeps would not outlast the step, and the graph does
            return self._step_optimizer(graph)
        self._rates.refresh()
        return graph()

    def _whole_step(self, pieces: list[Piece]) -> Loss:
        with self._rates.in_use():
            return self._step_optimizer(self._objective.closure(lambda: pieces))

    def _one_call(self, pieces: list[Piece]) -> Loss:
        return self._objective.closure(lambda: pieces)()

    def _graph_for(self, inputs: Inputs, optimizer: Optimizer) -> Graph:
        """Returns the graph for inputs of this form, which then holds them."""
        form = inputs.form()
        if form in self._graphs:
            self._graphs[form].load(inputs)
        elif len(self._graphs) < MOST_FORMS:
            function = self._one_call if searches(optimizer) else self._whole_step
            papers = optimizer if isinstance(optimizer, EngineOptimizer) else None
            self._graphs[form] = Graph(function, inputs, self._objective, self._stream, papers)
        else:
            raise CannotCapture(f"its batches have more than {MOST_FORMS} shapes")
        return self._graphs[form]

    def _drop_stale_graphs(self, optimizer: Optimizer) -> None:
        """Starts anew after a change that a replay would miss, such as a frozen layer or a state that was loaded."""
        if self._describe(optimizer) == self._recorded_on:
            self._changes = 0
            return
        self._changes += 1
        if self._changes > MOST_CHANGES:
            raise CannotCapture("each step has other tensors, or other settings of the optimizer than its lr")
        self._graphs.clear()
        self._rates = Rates(optimizer, self._objective.module.device)
        self._recorded_on = self._describe(optimizer)
        self._kept = [each.detach() for each in self._tensors(optimizer)]  # so that no other takes one's address

    def _describe(self, optimizer: Optimizer) -> list[Any]:
        """Returns the addresses and the settings that a graph has built in."""
        memory = [(each.data_ptr(), each.requires_grad) for each in self._tensors(optimizer)]
        groups = [group for part in _captured_parts(optimizer) for group in part.param_groups]
        settings = [group | {"lr": None, "params": len(group["params"])} for group in groups]
        return [optimizer, memory, settings, [layer.training for layer in self._layers]]

    def _tensors(self, optimizer: Optimizer) -> list[Tensor]:
        """Returns the weights, the buffers and the state."""
        holders = [holder for layer in self._layers for holder in (layer._parameters, layer._buffers)]
        holders += [state for part in _captured_parts(optimizer) for state in part.state.values()]
        return [value for holder in holders for value in holder.values() if isinstance(value, Tensor)]


def _captured_parts(optimizer: Optimizer) -> list[Optimizer]:
    return [] if searches(optimizer) else parts_of(optimizer)
