"""The state of a method on one flat vector, as torch's tools want it: by parameter, under fixed keys and shapes."""

import weakref
from collections.abc import Mapping
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.saving import State
from sdlbfgs.optim.core.shards import is_sharded, local, sharded_like, share_of

Numbers = dict[str, Any]
COUNT = "parameters"  # the key that marks the entry with the numbers, and says of how many tensors they speak


class SavedEngine(Protocol):
    parameters: FlatParameters

    def vectors(self) -> dict[str, Tensor]:
        """Returns the buffers that are as long as the flat vector, or stacks of such. Each call gives the same ones."""

    def numbers(self) -> Numbers:
        """All else: numbers, and small tensors that are equal on all ranks."""

    def restore(self, numbers: Numbers) -> None:
        """Sets the numbers of a new engine, once its vectors are filled."""


EngineT = TypeVar("EngineT", bound=SavedEngine)


def copy_of(engine: SavedEngine) -> Numbers:
    state = engine.vectors() | engine.numbers()
    return {key: value.clone() if isinstance(value, Tensor) else value for key, value in state.items()}


def load_copy(engine: SavedEngine, state: Numbers) -> None:
    for key, vector in engine.vectors().items():
        fill_(vector, state[key])
    engine.restore(state)


def fill_(target: Tensor, source: Tensor) -> None:
    """Format 1 kept only the rows that were in use, so the source may be smaller."""
    target[tuple(map(slice, source.shape))].copy_(source)


def numbers_in(state: State) -> Numbers:
    return next((entry for entry in state.values() if COUNT in entry), {})


def load_if_it_fits(engine: SavedEngine, state: State) -> bool:
    """Loads the state into the engine, and returns whether it fitted.

    A state of other parameters does not fit, as after some were frozen or thawed.
    """
    parameters, numbers, pairs = engine.parameters, numbers_in(state), []
    if numbers.get(COUNT) != len(parameters.tensors):
        return False
    for key, vector in engine.vectors().items():
        for tensor, part in zip(parameters.tensors, parameters.vector(vector).parts, strict=True):
            saved = state.get(tensor, {}).get(key)
            if saved is None or saved.shape != tensor.shape + part.shape[tensor.dim() :]:
                return False
            pairs.append((part, share_of(saved, tensor)))
    for part, saved in pairs:
        part.copy_(saved)
    engine.restore(numbers)
    return True


def show(engine: SavedEngine, state: State) -> None:
    """Gives each parameter its views of the vectors, and the first one the numbers, in place of what was there."""
    parameters, vectors, numbers = engine.parameters, engine.vectors(), engine.numbers()
    for tensor, entry in list(state.items()):
        for key in (*vectors, *numbers, COUNT):
            entry.pop(key, None)
        if not entry:
            del state[tensor]
    for key, vector in vectors.items():
        for tensor, part in zip(parameters.tensors, parameters.vector(vector).parts, strict=True):
            state.setdefault(tensor, {})[key] = sharded_like(part, tensor)
    state[parameters.tensors[0]].update(numbers, **{COUNT: len(parameters.tensors)})


class Shown(Generic[EngineT]):
    """Holds an engine only while the state holds its views, so that clearing or offloading those frees the memory."""

    def __init__(self, engine: EngineT, state: State) -> None:
        show(engine, state)
        self._engine: EngineT | None = engine
        self._tensors, self._keys = engine.parameters.tensors, list(engine.vectors())
        self._has_shards = any(map(is_sharded, self._tensors))
        views = self._views_in(state)
        self._references = [weakref.ref(view, self._release) for view in views]
        self._ids, self._addresses = list(map(id, views)), self._addresses_of(views)

    def engine(self, state: Mapping[Tensor, Numbers]) -> EngineT | None:
        """Returns the engine, or None if the state has become another.

        While there is an engine its views live, so their ids are theirs.
        """
        views = self._views_in(state)
        is_same = self._engine and list(map(id, views)) == self._ids and self._addresses_of(views) == self._addresses
        return self._engine if is_same else None

    def _views_in(self, state: Mapping[Tensor, Numbers]) -> list[Any]:
        return [entry and entry.get(key) for entry in map(state.get, self._tensors) for key in self._keys]

    def _addresses_of(self, views: list[Tensor]) -> list[int]:
        return list(map(Tensor.data_ptr, map(local, views) if self._has_shards else views))

    def _release(self, _: object) -> None:
        self._engine = None
