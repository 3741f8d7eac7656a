"""Shows an engine's state in `optimizer.state` as torch's tools want it: by parameter, under fixed keys and shapes.

An engine's state has two parts. Its vectors are as long as all parameters together, and each parameter's entry has
views of them. Its numbers are all the rest, and lie in the first parameter's entry.
"""

import weakref
from collections.abc import Mapping
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.saving import State
from sdlbfgs.optim.core.shards import is_sharded, local, sharded_like, share_of

Numbers = dict[str, Any]
COUNT_KEY = "parameters"  # it marks the entry with the numbers, and its value is the count of the engine's tensors


class SavedEngine(Protocol):
    """An engine whose state can be saved and restored."""

    parameters: FlatParameters

    def vectors(self) -> dict[str, Tensor]:
        """Returns the buffers that are as long as the flat vector, or stacks of such. Each call gives the same ones."""

    def numbers(self) -> Numbers:
        """Returns the rest of the state: numbers, and small tensors that are equal on all ranks."""

    def restore(self, numbers: Numbers) -> None:
        """Sets the numbers of a new engine, once its vectors are filled."""


EngineT = TypeVar("EngineT", bound=SavedEngine)


class EnginePart:
    """A part of an engine, which saves its share of the state as `SavedEngine` describes. By default it has none."""

    def vectors(self) -> dict[str, Tensor]:
        return {}

    def numbers(self) -> Numbers:
        return {}

    def restore(self, numbers: Numbers) -> None:
        pass


def copy_of(engine: SavedEngine) -> Numbers:
    """Returns a copy of the engine's vectors and numbers, in one dictionary."""
    state = engine.vectors() | engine.numbers()
    return {key: value.clone() if isinstance(value, Tensor) else value for key, value in state.items()}


def load_copy(engine: SavedEngine, state: Numbers) -> None:
    """Loads into the engine what `copy_of` returned."""
    for key, vector in engine.vectors().items():
        fill_(vector, state[key])
    engine.restore(state)


def fill_(target: Tensor, source: Tensor) -> None:
    """Copies the source into the target's leading corner, since format 1 kept only the rows that were in use."""
    target[tuple(map(slice, source.shape))].copy_(source)


def numbers_in(state: State) -> Numbers:
    """Returns the entry of an optimizer's state that has the engine's numbers, or an empty one."""
    return next((entry for entry in state.values() if COUNT_KEY in entry), {})


def load_if_it_fits(engine: SavedEngine, state: State) -> bool:
    """Loads the state into the engine, and returns whether it fitted.

    A state of other parameters does not fit, as after some were frozen or thawed.
    """
    parameters = engine.parameters
    numbers = numbers_in(state)
    if numbers.get(COUNT_KEY) != len(parameters.tensors):
        return False
    copies = []  # none is made until all are known to fit
    for key, vector in engine.vectors().items():
        for tensor, part in zip(parameters.tensors, parameters.vector(vector).parts, strict=True):
            saved = state.get(tensor, {}).get(key)
            if saved is None or saved.shape != tensor.shape + part.shape[tensor.dim() :]:
                return False
            copies.append((part, share_of(saved, tensor)))
    for part, saved in copies:
        part.copy_(saved)
    engine.restore(numbers)
    return True


def show(engine: SavedEngine, state: State) -> None:
    """Gives each parameter its views of the vectors, and the first one the numbers, in place of what was there."""
    parameters = engine.parameters
    vectors = engine.vectors()
    numbers = engine.numbers()
    for tensor, entry in list(state.items()):
        for key in (*vectors, *numbers, COUNT_KEY):
            entry.pop(key, None)
        if not entry:
            del state[tensor]
    for key, vector in vectors.items():
        for tensor, part in zip(parameters.tensors, parameters.vector(vector).parts, strict=True):
            state.setdefault(tensor, {})[key] = sharded_like(part, tensor)
    state[parameters.tensors[0]].update(numbers, **{COUNT_KEY: len(parameters.tensors)})


class HeldEngine(Generic[EngineT]):
    """Shows an engine in a state, and holds it only while its views are there, so that clearing frees the memory."""

    def __init__(self, engine: EngineT, state: State) -> None:
        show(engine, state)
        self._engine: EngineT | None = engine
        self._tensors = engine.parameters.tensors
        self._keys = list(engine.vectors())
        self._has_shards = any(map(is_sharded, self._tensors))
        views = self._views_in(state)
        self._references = [weakref.ref(view, self._release) for view in views]
        self._ids = list(map(id, views))
        self._addresses = self._addresses_of(views)

    def engine(self, state: Mapping[Tensor, Numbers]) -> EngineT | None:
        """Returns the engine, or None if the state no longer has its views."""
        if self._engine is None:
            return None
        views = self._views_in(state)
        # The engine is released when a view dies, so no other object can have taken one of these ids.
        is_same = list(map(id, views)) == self._ids and self._addresses_of(views) == self._addresses
        return self._engine if is_same else None

    def _views_in(self, state: Mapping[Tensor, Numbers]) -> list[Any]:
        entries = [state.get(tensor, {}) for tensor in self._tensors]
        return [entry.get(key) for entry in entries for key in self._keys]

    def _addresses_of(self, views: list[Tensor]) -> list[int]:
        local_views = map(local, views) if self._has_shards else views
        return list(map(Tensor.data_ptr, local_views))

    def _release(self, _: object) -> None:
        self._engine = None
