"""Turns the user's `Dataset`, `DataLoader` or `LightningDataModule` into examples that are read when needed."""

import getpass
import tempfile
from collections.abc import Mapping, Sized
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from sdlbfgs.data.dataset import Dataset
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.lazy import LazyExamples, as_labels, inputs_and_targets
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.data.split import sample_rows
from sdlbfgs.data.user_samplers import Selection, selection_before_format_4, selection_of
from sdlbfgs.data.workers import Collator, Source, underlying
from sdlbfgs.errors import UserError

EVALUATION_SIZE = 5000
# Past either of these, the classes are learnt from a sample.
MOST_SCANNED = 200_000
MOST_SCANNED_BYTES = 2**30
CHUNK_BYTES = 2**25  # of the inputs of one forward pass
LEAST_CHUNK = 32  # examples
_SCAN_BATCH = 256
_LIBRARIES = ("torch.", "sdlbfgs.")
_LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


def own_methods(value: Any) -> list[str]:
    """Returns the names of Lightning's methods that the user's class replaces, under either of Lightning's names."""
    theirs = [kind for kind in type(value).__mro__ if kind.__module__.startswith(("pytorch_lightning.", "lightning."))]
    own = [kind for kind in type(value).__mro__ if kind not in theirs and not kind.__module__.startswith(_LIBRARIES)]
    names = [name for kind in own for name, member in vars(kind).items() if callable(member) and name[0] != "_"]
    return [name for name in dict.fromkeys(names) if any(name in vars(kind) for kind in theirs)]


def is_data_module(value: Any) -> bool:
    """Tells whether a value gives loaders as a `LightningDataModule` does."""
    return hasattr(value, "train_dataloader")


def loaders_of(module: Any) -> dict[str, list[DataLoader]]:
    """Sets up a `LightningDataModule`, and returns the loaders of each part that it has."""
    methods = [*own_methods(module), *vars(module)]
    if "train_dataloader" not in methods:
        raise UserError(f"{type(module).__name__} has no train_dataloader. Give it one.")
    with FileLock(Path(tempfile.gettempdir()) / f"sdlbfgs-{getpass.getuser()}.lock"):  # ranks download in turn
        module.prepare_data()
    module.setup("fit")
    parts = {}
    for name in _LOADERS:
        if name not in methods:
            continue
        if name == "test_dataloader":
            module.setup("test")
        loaders = _checked_loaders(name, getattr(module, name)())
        if loaders:
            parts[name.removesuffix("_dataloader")] = loaders
    return parts


def _checked_loaders(method: str, given: Any) -> list[DataLoader]:
    if isinstance(given, Mapping):
        loaders = list(given.values())
    else:
        loaders = list(given) if isinstance(given, list | tuple) else [given]
    if method == "train_dataloader" and (len(loaders) != 1 or not isinstance(loaders[0], DataLoader)):
        raise UserError(f"{method} gave a {type(given).__name__}. It must give one DataLoader.")
    if given is None:
        return []
    if not all(isinstance(loader, DataLoader) for loader in loaders):
        raise UserError(f"{method} gave a {type(given).__name__}. It must give a DataLoader, or a list of them.")
    return loaders


def lazy_dataset(given: dict[str, Any], title: str, seed: int, keeps_samplers: bool = True) -> Dataset:
    """Makes a dataset of the part "train", and perhaps "val" and "test". Without the last, `test` is `train`."""
    streams = {"train": 0, "val": 1, "test": 2}
    parts = {}
    selections = {}
    for name, part in given.items():
        _check_readable(part, title)
        source = _source(part, given["train"], hash((seed, streams[name])), in_bulk=keeps_samplers)
        selections[name] = _selection(part, len(source.collator.dataset), keeps_samplers)
        parts[name] = LazyExamples(source, selections[name].rows, selections[name].weights)
        if not parts[name].size:
            raise UserError(f"A part of {title} has no examples. Add some.")
    if isinstance(_dataset_of(given["train"]), IterableDataset):
        notes = [f"{title} is iterable, so it was read into memory once, with any augmentation in it."]
    elif not parts["train"].is_repeatable():
        notes = [
            f"Warning: {title} draws from a generator of its own, so this run cannot be repeated or resumed exactly. "
            "Draw from the global generators of torch, NumPy or Python."
        ]
    else:
        notes = []
    dataset = _described(parts, given["train"], title)
    for note in (*notes, *(selection.note for selection in selections.values() if selection.note)):
        dataset.add_note(note)
    return dataset


def _described(parts: dict[str, LazyExamples], train: Any, title: str) -> Dataset:
    """Reads a few examples, to learn their shape, their classes and how many fit into one forward pass."""
    count = min(2, parts["train"].size)
    inputs, targets = inputs_and_targets(parts["train"].first(count))
    preprocessing = Preprocessing([])
    classes = None
    if isinstance(inputs, Tensor):
        preprocessing.shape = list(inputs.shape[1:]) or [1]
        preprocessing.integers = inputs.dtype.is_signed and not (inputs.is_floating_point() or inputs.is_complex())
    bytes_each = max(inputs.nbytes // count, 1) if isinstance(inputs, Tensor) else 1
    if as_labels(targets, count) is not None:
        parts, classes = _with_classes(parts, bytes_each)
    dataset = Dataset(title, parts["train"], parts.get("test", parts["train"]), classes, preprocessing)
    dataset.val = parts.get("val")
    has_small_outputs = classes or (isinstance(targets, Tensor) and targets.is_floating_point())
    dataset.chunk_size = max(CHUNK_BYTES // bytes_each if has_small_outputs else 0, LEAST_CHUNK)
    is_loader = isinstance(train, DataLoader)
    if is_loader or not has_small_outputs or not parts["train"].is_tensors:  # plain tensors count as arrays do
        dataset.evaluation_size = EVALUATION_SIZE
    if is_loader:
        dataset.chunk_size = max(train.batch_size or 0, LEAST_CHUNK)  # the user knows that a batch fits
        dataset.unused.append("the loader's batch size and order")
    return dataset


def _dataset_of(part: Any) -> Any:
    return part.dataset if isinstance(part, DataLoader) else part


def _check_readable(part: Any, title: str) -> None:
    dataset = _dataset_of(part)
    if not isinstance(dataset, Sized):
        raise UserError(
            f"{type(dataset).__name__} has no length, and a run needs one to count its passes and draw its batches. "
            "Give it a __len__."
        )
    if isinstance(part, DataLoader) and part.batch_sampler is None:
        raise UserError(f"The loader of {title} has batch_size=None. Let each item be one example, and give a size.")


def _selection(part: Any, size: int, keeps_samplers: bool) -> Selection:
    if not isinstance(part, DataLoader) or isinstance(part.dataset, IterableDataset):
        return Selection(np.arange(size))
    return selection_of(part, size) if keeps_samplers else selection_before_format_4(part, size)


def _source(part: Any, train: Any, seed: int, in_bulk: bool) -> Source:
    dataset = _dataset_of(part)
    loader = part if isinstance(part, DataLoader) else None
    collate = None if loader is None else loader.collate_fn
    if isinstance(dataset, IterableDataset):
        assert isinstance(dataset, Sized)
        return Source(Collator(list(islice(dataset, len(dataset))), collate, seed, in_bulk), None)
    shares_examples = underlying(dataset) is underlying(_dataset_of(train))
    if shares_examples and isinstance(train, DataLoader) and train.num_workers:
        loader = train  # a read in this process might open a file that the training workers would then share
    return Source(Collator(dataset, collate, seed, in_bulk), loader)


def _with_classes(parts: dict[str, LazyExamples], bytes_each: int) -> tuple[dict[str, LazyExamples], list[str]]:
    """Reads the labels, or a sample of them. Returns the parts with their targets, and the classes' names."""
    size = sum(part.size for part in parts.values() if not part.is_tensors)
    is_whole = size <= MOST_SCANNED and size * bytes_each <= MOST_SCANNED_BYTES
    found = {
        name: _labels(part if is_whole else part.at(sample_rows(part.size, EVALUATION_SIZE)))
        for name, part in parts.items()
    }
    names = np.unique(np.concatenate(list(found.values())))
    labels: np.ndarray | None = names
    # Labels that count from 0 are their own positions. A sample may have missed some of them.
    if names.dtype.kind in "iu" and names[0] >= 0 and (not is_whole or names[-1] == len(names) - 1):
        names = np.arange(int(names[-1]) + 1)
        labels = None
    targets = {name: names.searchsorted(each) if is_whole else None for name, each in found.items()}
    parts = {name: replace(part, labels=labels, targets=targets[name]) for name, part in parts.items()}
    return parts, [str(name) for name in names]


def _labels(part: LazyExamples) -> np.ndarray:
    starts = range(0, part.size, _SCAN_BATCH)
    requests = [Request(slice(start, min(start + _SCAN_BATCH, part.size)), FIXED_DRAW) for start in starts]
    found = []
    for request, batch in zip(requests, part.collated(requests), strict=True):
        _, targets = inputs_and_targets(batch)
        labels = as_labels(targets, request.size)
        if labels is None:
            raise UserError("Some examples have one class as their target, and others do not. Make them alike.")
        found.append(labels.copy())  # a view would keep a worker's shared memory open
    return np.concatenate(found)
