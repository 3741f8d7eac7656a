"""Describes the user's `Dataset` or `DataLoader`: its examples by their numbers, their shape and their classes."""

from collections.abc import Iterable, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from sdlbfgs.data.dataset import Dataset
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.lazy import LazyExamples, as_labels, inputs_and_targets
from sdlbfgs.data.passes import OwnLoader, is_stream
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.data.split import sample_rows
from sdlbfgs.data.user_samplers import Selection, selection_of
from sdlbfgs.data.workers import Collator, Source, underlying
from sdlbfgs.errors import UserError

EVALUATION_SIZE = 5000
# Past either of these, the classes are learnt from a sample.
MOST_SCANNED = 200_000
MOST_SCANNED_BYTES = 2**30
GLANCE = 256  # examples of each part, where the classes serve only to name predictions
CHUNK_BYTES = 2**25  # of the inputs of one forward pass
LEAST_CHUNK = 32  # examples
_SCAN_BATCH = 256
_STREAMS = {"train": 0, "val": 1, "test": 2}  # of random numbers
Part = LazyExamples | OwnLoader


def lazy_dataset(datasets: dict[str, Any], loaders: dict[str, Any], title: str, seed: int, glances: bool) -> Dataset:
    """Makes a dataset of the part "train", and perhaps "val" and "test". Each is among the datasets or the loaders."""
    given = datasets | loaders
    parts: dict[str, Part] = {}
    for name in filter(given.__contains__, _STREAMS):
        part = given[name]
        selection = _selection(part, name in loaders)
        if selection is None:
            parts[name] = OwnLoader(part)
            continue
        parts[name] = LazyExamples(_source(part, given["train"], hash((seed, _STREAMS[name]))), *selection)
        if not parts[name].size:
            raise UserError(f"A part of {title} has no examples. Add some.")
    return described(parts, given["train"], title, glances)


def described(parts: dict[str, Part], given_train: Any, title: str, glances: bool) -> Dataset:
    """Reads a few examples, to learn their shape, their classes and how many fit into one forward pass."""
    train = parts["train"]
    can_be_read = all(getattr(part, "can_be_read_again", True) for part in parts.values())
    inputs, targets = inputs_and_targets(train.first(2)) if can_be_read else (None, None)
    preprocessing = Preprocessing([])
    classes = None
    bytes_each = 1
    if isinstance(inputs, Tensor) and inputs.dim():
        preprocessing.shape = list(inputs.shape[1:]) or [1]
        preprocessing.integers = inputs.dtype.is_signed and not (inputs.is_floating_point() or inputs.is_complex())
        bytes_each = max(inputs.nbytes // len(inputs), 1)
    if as_labels(targets) is not None:
        parts, classes = _with_classes(parts, bytes_each, glances)
    dataset = Dataset(title, parts["train"], parts.get("test"), classes, preprocessing, val=parts.get("val"))
    has_small_outputs = classes or (isinstance(targets, Tensor) and targets.is_floating_point())
    dataset.chunk_size = max(CHUNK_BYTES // bytes_each if has_small_outputs else 0, LEAST_CHUNK)
    is_bare = isinstance(train, LazyExamples) and not isinstance(given_train, DataLoader)
    if not (is_bare and has_small_outputs and train.is_tensors):  # type: ignore[union-attr]
        dataset.evaluation_size = EVALUATION_SIZE  # plain tensors count as arrays do, and are read whole
    if isinstance(given_train, DataLoader):
        dataset.chunk_size = max(given_train.batch_size or 0, LEAST_CHUNK)  # the user knows that a batch fits
    return dataset


def _selection(part: Any, is_loader: bool) -> Selection | None:
    """Returns the rows of a part, or None if it can only be gone through."""
    if not is_loader:
        if not isinstance(part, Sized):
            raise UserError(f"{type(part).__name__} has no length, so no batch can be drawn. Give it a __len__.")
        return Selection(np.arange(len(part)))
    if is_stream(part) or part.batch_sampler is None or not isinstance(part.dataset, Sized):
        return None
    return selection_of(part, len(part.dataset))


def _source(part: Any, train: Any, seed: int) -> Source:
    loader = part if isinstance(part, DataLoader) else None
    dataset = part if loader is None else loader.dataset
    collate = None if loader is None else loader.collate_fn
    if isinstance(train, DataLoader) and train.num_workers and underlying(dataset) is underlying(train.dataset):
        loader = train  # a read in this process might open a file that the training workers would then share
    return Source(Collator(dataset, collate, seed), loader)


def _with_classes(parts: dict[str, Part], bytes_each: int, glances: bool) -> tuple[dict[str, Part], list[str]]:
    """Reads the labels, or a sample of them. Returns the parts with their targets, and the classes' names."""
    size = sum(part.size or MOST_SCANNED + 1 for part in parts.values() if not getattr(part, "is_tensors", False))
    is_whole = size <= (GLANCE if glances else MOST_SCANNED) and size * bytes_each <= MOST_SCANNED_BYTES
    most = None if is_whole else GLANCE if glances else EVALUATION_SIZE
    found = {name: _labels(_batches(part, most)) for name, part in parts.items()}
    names = np.unique(np.concatenate(list(found.values())))
    labels: np.ndarray | None = names
    # Labels that count from 0 are their own positions. A sample may have missed some of them.
    if names.dtype.kind in "iu" and names[0] >= 0 and (not is_whole or names[-1] == len(names) - 1):
        names = np.arange(int(names[-1]) + 1)
        labels = None
    labelled: dict[str, Part] = {}
    for name, part in parts.items():
        if isinstance(part, LazyExamples) and is_whole:
            part = replace(part, targets=names.searchsorted(found[name]))
        labelled[name] = replace(part, labels=labels)
    return labelled, [str(name) for name in names]


def _batches(part: Part, most: int | None) -> Iterable[Any]:
    if isinstance(part, OwnLoader):
        return (batch for batch, _ in part.another_pass(is_fixed=True, most=most))
    part = part.at(sample_rows(part.size, most)) if most else part
    starts = range(0, part.size, _SCAN_BATCH)
    return part.collated([Request(slice(start, min(start + _SCAN_BATCH, part.size)), FIXED_DRAW) for start in starts])


def _labels(batches: Iterable[Any]) -> np.ndarray:
    found = []
    for batch in batches:
        labels = as_labels(inputs_and_targets(batch)[1])
        if labels is None:
            raise UserError("Some examples have one class as their target, and others do not. Make them alike.")
        found.append(labels.copy())  # a view would keep a worker's shared memory open
    return np.concatenate(found)
