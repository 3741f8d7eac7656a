"""Goes through the user's loaders once more, beside the trainer and without disturbing it."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.data import extract_batch_size
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from sdlbfgs.data.workers import holding_sigterm, seed_numpy_and_python, survive_signals
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.traces import untouched


def is_loader(value: Any) -> bool:
    """Tells whether a value is a `DataLoader`, or several that Lightning would combine."""
    if isinstance(value, Mapping | list | tuple):
        return bool(value) and all(map(is_loader, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, DataLoader) or hasattr(value, "flattened")


def is_stream(loader: Any) -> bool:
    """Tells whether one loader's examples can only be read in their order."""
    return not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset)


def loaders_in(given: Any) -> list[Any]:
    return list(given.flattened) if hasattr(given, "flattened") else tree_leaves(given)


def map_loaders(change: Callable[[Any], Any], given: Any) -> Any:
    """Returns the same dict or list, or the single loader, with each loader changed."""
    if hasattr(given, "flattened"):
        return type(given)(tree_map(change, given.iterables), given._mode)
    return tree_map(change, given)


def twin(loader: Any) -> Any:
    """Returns a loader of the same dataset, with its own workers, samplers and generator in their present state."""
    if not isinstance(loader, DataLoader):
        return loader
    other = copy.copy(loader)
    vars(other).update(persistent_workers=False, _iterator=None)
    names = ("sampler", "batch_sampler", "generator")
    with suppress(TypeError):  # a sampler that holds a file or a lock is shared
        vars(other).update(copy.deepcopy({name: vars(loader)[name] for name in names}, _without_copy(loader.dataset)))
    return other


def _without_copy(dataset: Any) -> dict[int, Any]:
    return {id(dataset): dataset} | (_without_copy(dataset.dataset) if hasattr(dataset, "dataset") else {})


def size_of(batch: Any, index: int, given: Any) -> int:
    """Returns the examples in the batch of this number. It looks at the batch only if the loader cannot say."""
    given = getattr(given, "iterables", given)
    if isinstance(given, Mapping):
        return sum(size_of(batch[key], index, loader) for key, loader in given.items())
    if isinstance(given, list | tuple):
        return sum(size_of(each, index, loader) for each, loader in zip(batch, given, strict=True))
    if batch is None:
        return 0
    sampler: Any = None if is_stream(given) else given.batch_sampler
    if hasattr(sampler, "sizes"):
        return sampler.sizes[index % len(sampler)]
    if type(sampler) is BatchSampler and isinstance(sampler.sampler, Sized):
        return min(sampler.batch_size, len(sampler.sampler) - index % len(sampler) * sampler.batch_size)
    return examples_in(batch)


def examples_in(batch: Any) -> int:
    """Returns the length of a batch's first tensor, or of its first list, in which detectors get their images."""
    if hasattr(batch, "num_graphs"):
        return batch.num_graphs
    items = list(batch.values()) if isinstance(batch, Mapping) else batch
    if isinstance(items, list | tuple) and items and isinstance(items[0], list | tuple):
        return len(items[0])
    with suppress(Exception):  # Lightning finds no size in a batch without tensors
        return extract_batch_size(batch)
    return len(items) if isinstance(items, Sized) else 1


@dataclass(eq=False)
class OwnLoader:
    """The user's loader of one part, or their dict or list of loaders, with what is known of one pass through it."""

    given: Any
    limit: float = 1.0  # Lightning's `limit_train_batches`, which is a count if it is an int
    labels: np.ndarray | None = None  # these two are as in `LazyExamples`
    flat: bool = False
    targets: None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._at_start = map_loaders(twin, self.given)
        self.can_be_read_again = not any(map(_is_used_up_by_reading, loaders_in(self.given)))
        whole = _length(self._at_start)
        self.batches = whole  # None if only a pass can tell
        if isinstance(self.limit, int):
            self.batches = min(self.limit, whole or self.limit)
        elif whole:
            self.batches = int(whole * self.limit)
        sizes = [_known_sizes(loader) for loader in loaders_in(self._at_start)]
        self.batch_size = sum(usual for usual, _ in sizes) if all(usual for usual, _ in sizes) else self._first_size()
        self.size = (self.batches or 0) * self.batch_size  # the examples of a pass, or 0 if they are not known
        if len(sizes) == 1 and sizes[0][1] and self.batches == whole:
            self.size = sizes[0][1]

    def another_pass(self, is_fixed: bool, most: int | None = None) -> Iterator[tuple[Any, int]]:
        """Yields each batch with its size, up to about `most` examples. A fixed pass gives the same ones each time."""
        given = map_loaders(twin, self._at_start if is_fixed else self.given)
        loaders = loaders_in(given)
        with untouched(*(getattr(loader, "dataset", loader) for loader in loaders)):
            if is_fixed:
                torch.default_generator.manual_seed(0)
                seed_numpy_and_python(0)
            if most and self.size > most and len(loaders) == 1 and not is_stream(given) and given.batch_sampler:
                _thin_out(given, most / self.size)
            for loader in loaders:
                survive_signals(loader)
            examples = 0
            for batch, index, _ in islice(_read(given), self.batches):
                size = size_of(batch, index, given)
                yield batch, size
                examples += size or self.batch_size  # a rank's share may be empty
                if most and examples >= most:
                    return

    def first(self, count: int) -> Any:
        """Returns the first batch."""
        ((batch, _),) = self.another_pass(is_fixed=True, most=1)
        return batch

    def checksum(self, start: int) -> int:
        """Returns `start`, since a stream may differ from one pass to the next."""
        return start

    def _first_size(self) -> int:
        self.batch_size = self.size = 1
        return sum(size for _, size in self.another_pass(is_fixed=True, most=1)) if self.can_be_read_again else 1


def combined(given: Any) -> Any:
    return given if hasattr(given, "flattened") else CombinedLoader(given, "max_size_cycle")


def _read(given: Any) -> Iterator[Any]:
    try:
        with holding_sigterm():
            batches = iter(combined(given))
        yield from iter(batches.__next__, None)  # a `for` would start it anew
    except Exception as error:
        raise UserError(f"The loader's examples cannot be read ({reason_and_place(error)}). Mend it.") from error


def _length(given: Any) -> int | None:
    """Returns the batches of a pass as Lightning combines the loaders, or None if one of them has no length."""
    lengths: list[Any] = [sized_len(loader) for loader in loaders_in(given)]
    combine: Any = {"min_size": min, "sequential": sum}.get(combined(given)._mode, max)
    return None if None in lengths else combine(lengths)


def _is_used_up_by_reading(loader: Any) -> bool:
    source = getattr(loader, "dataset", loader)
    held = getattr(source, "__dict__", {}).values() if is_stream(loader) else ()
    return any(isinstance(each, Iterator) for each in (source, *held))


def _known_sizes(loader: Any) -> tuple[int, int]:
    """Returns the examples in a loader's usual batch and in a pass. Either is 0 if it takes reading to know."""
    sampler: Any = getattr(loader, "batch_sampler", None)
    if sampler is None:
        return 0, 0
    if hasattr(sampler, "examples"):
        return sampler.batch_size, sampler.examples
    if type(sampler) is BatchSampler:
        count = sized_len(loader.dataset if is_stream(loader) else sampler.sampler) or 0
        left_out = count % sampler.batch_size if sampler.drop_last else 0
        return min(sampler.batch_size, count or sampler.batch_size), count - left_out
    if not isinstance(sampler, Sized):
        return 0, 0
    with untouched():
        sizes = [len(indices) for indices in twin(loader).batch_sampler]
    return max(sizes), sum(sizes)


def _thin_out(loader: DataLoader, share: float) -> None:
    """Leaves a twin with this share of its batches, from all over the pass, since its examples may be sorted."""
    sampler: Any = loader.batch_sampler
    batches = list(sampler)
    sizes = getattr(sampler, "sizes", None) or list(map(len, batches))
    places = np.linspace(0, len(batches) - 1, max(round(share * len(batches)), 1)).astype(int)
    chosen = _Listed(batches[place] for place in places)
    chosen.sizes = [sizes[place] for place in places]
    vars(loader)["batch_sampler"] = chosen


class _Listed(list):
    """A batch sampler of given batches."""

    sizes: list[int]
