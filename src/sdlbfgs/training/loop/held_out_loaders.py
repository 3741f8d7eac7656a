"""The loaders on which Lightning runs the module's own `validation_step` and `test_step`."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from sdlbfgs.data.lazy import with_dtype
from sdlbfgs.data.loaders import own_methods
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.data.workers import worker_start
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.feed import Feed

_VALIDATION_HOOKS = ("on_validation_start", "on_validation_epoch_start", "on_validation_epoch_end", "on_validation_end")


class PartLoader:
    """Yields all of a part that came with no `DataLoader`, in order and in batches of `batch_size`, on each rank."""

    def __init__(self, course: Course, part: str) -> None:
        self._course = course
        self._examples = course.problem.dataset.parts[part]
        self._starts = range(0, self._examples.size, course.config.batch_size)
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
    has_step = "validation_step" in own_methods(module)
    is_wanted = (course.config.trainer.model_extra or {}).get("limit_val_batches") != 0
    if has_step and is_wanted and course.problem.dataset.val:
        return _loaders(course, "val")
    module.validation_step = _do_nothing  # Lightning validates only a module that has one
    if has_step:
        for hook in _VALIDATION_HOOKS:  # they would expect to have seen a batch
            setattr(module, hook, _do_nothing)
    return NoBatches()


def test_loaders(course: Course) -> Any:
    """Returns what Lightning is to test on, or None if the module has no `test_step` or the data no test set."""
    dataset = course.problem.dataset
    has_step = "test_step" in own_methods(course.module)
    return _loaders(course, "test") if has_step and dataset.test is not dataset.val else None


def _loaders(course: Course, part: str) -> Any:
    """Returns the user's own loaders of a part if the module takes their batches, and else a `PartLoader`."""
    loaders = course.problem.dataset.own_loaders.get(part)
    if not loaders or course.problem.takes_pairs:
        return PartLoader(course, part)
    dtype = torch.float64 if course.config.trainer.double else torch.float32
    for loader in loaders:
        loader.worker_init_fn = worker_start(loader.worker_init_fn)
        loader.collate_fn = partial(_collate, loader.collate_fn, dtype)
    return loaders if len(loaders) > 1 else loaders[0]


def _collate(own_collate: Any, dtype: torch.dtype, items: Any) -> Any:
    """Collates a batch in the dtype that the training batches get."""
    return with_dtype(own_collate(items), dtype)


def _do_nothing(*_: Any, **__: Any) -> None:
    pass
