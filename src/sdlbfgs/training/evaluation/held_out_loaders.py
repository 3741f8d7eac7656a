"""The loaders on which Lightning runs the module's own `validation_step` and `test_step`."""

import copy
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch.utils.data import DataLoader

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.data.lazy import with_dtype
from sdlbfgs.data.passes import map_loaders
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.feed import Feed

_VALIDATION_HOOKS = ("on_validation_start", "on_validation_epoch_start", "on_validation_epoch_end", "on_validation_end")


class PartLoader:
    """Yields all of a part that came with no `DataLoader`, in order and in batches of `batch_size`, on each rank."""

    def __init__(self, course: Course, part: str) -> None:
        self._course = course
        self._examples: Any = course.problem.dataset.parts[part]
        self._starts = range(0, self._examples.size, course.problem.batch_size)
        self._feed: Feed | None = None  # it can be made only once the module is on its device

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Any]:
        course = self._course
        if self._feed is None:
            self._feed = Feed(self._examples, course.problem.dataset, course.module, weighted=False)
        ends = [*self._starts, self._examples.size]
        yield from self._feed.read([Request(slice(start, stop), FIXED_DRAW) for start, stop in pairwise(ends)])


class NoBatches:
    """Lets a validation run its hooks where there is nothing for it to step through. Lightning skips a length of 0."""

    def __iter__(self) -> Iterator[Any]:
        return iter(())


def validation_loaders(course: Course) -> Any:
    """Returns what Lightning is to validate on. Our columns, and callbacks that watch them, need a validation."""
    module = course.module
    is_wanted = course.config.trainer.extra("limit_val_batches") != 0
    if "val" in course.problem.stepped_parts and is_wanted:
        return _loaders(course, "val")
    if course.config.is_as_stock:
        return None
    if "validation_step" in own_methods(module):
        for hook in _VALIDATION_HOOKS:  # they would expect to have seen a batch
            setattr(module, hook, _do_nothing)
    else:
        module.validation_step = _do_nothing  # Lightning validates only a module that has one
    return NoBatches()


def test_loaders(course: Course) -> Any:
    """Returns what Lightning is to test on, or None if the module has no `test_step` or the data no test set."""
    return _loaders(course, "test") if "test" in course.problem.stepped_parts else None


def _loaders(course: Course, part: str) -> Any:
    """Returns the user's own loaders of a part if the module takes their batches, and else a `PartLoader`."""
    given = course.problem.dataset.own_loaders.get(part)
    if given is None or (course.problem.takes_pairs and not course.config.is_own):
        return PartLoader(course, part)
    if course.config.is_own:
        return given
    return map_loaders(partial(_in_dtype, torch.float64 if course.config.trainer.double else torch.float32), given)


def _in_dtype(dtype: torch.dtype, loader: Any) -> Any:
    """Returns a loader whose batches have the dtype that the training batches get."""
    if not isinstance(loader, DataLoader):
        return loader
    loader = copy.copy(loader)
    loader.collate_fn = partial(_collate, loader.collate_fn, dtype)
    return loader


def _collate(own_collate: Any, dtype: torch.dtype, items: Any) -> Any:
    return with_dtype(own_collate(items), dtype)


def _do_nothing(*_: Any, **__: Any) -> None:
    pass
