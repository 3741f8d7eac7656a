"""The user's `Dataset`, `DataLoader` or `LightningDataModule`, as examples that are read when they are needed."""

import getpass
import tempfile
from collections.abc import Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from sdlbfgs.data.batches import FIXED_DRAW, Request
from sdlbfgs.data.dataset import Dataset, sample_rows
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.lazy import LazyExamples, as_labels, inputs_and_targets
from sdlbfgs.errors import UserError

EVALUATION_SIZE = 5000
MOST_SCANNED, MOST_SCANNED_BYTES = 200_000, 2**30  # past either, the classes are learnt from a sample
CHUNK_BYTES, LEAST_CHUNK = 2**25, 32
_SCAN_BATCH = 256
_LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


def own_methods(value: Any) -> list[str]:
    """Those of Lightning's methods that the user's class replaces. Lightning is installed under two names."""
    theirs = [kind for kind in type(value).__mro__ if kind.__module__.startswith(("pytorch_lightning.", "lightning."))]
    own = [kind for kind in type(value).__mro__ if kind not in theirs and not kind.__module__.startswith("torch.")]
    names = [name for kind in own for name, member in vars(kind).items() if callable(member) and name[0] != "_"]
    return [name for name in dict.fromkeys(names) if any(name in vars(kind) for kind in theirs)]


def is_data_module(value: Any) -> bool:
    return hasattr(value, "train_dataloader")


def loaders_of(module: Any) -> tuple[dict[str, Any], list[str]]:
    """The parts of a `LightningDataModule`, and its methods that are not used."""
    methods = own_methods(module)
    if _LOADERS[0] not in methods and _LOADERS[0] not in vars(module):
        raise UserError(f"{type(module).__name__} has no train_dataloader. Give it one.")
    with FileLock(Path(tempfile.gettempdir()) / f"sdlbfgs-{getpass.getuser()}.lock"):  # ranks download in turn
        module.prepare_data()
    module.setup("fit")
    parts = {}
    for name in (name for name in _LOADERS if name in methods or name in vars(module)):
        if name == "test_dataloader":
            module.setup("test")
        loader = getattr(module, name)()
        loader = loader[0] if isinstance(loader, list | tuple) and len(loader) == 1 else loader
        if isinstance(loader, DataLoader):
            parts[name.partition("_")[0]] = loader
        elif loader or name == _LOADERS[0]:
            raise UserError(f"{name} gave a {type(loader).__name__}. It must give one DataLoader.")
    is_model = isinstance(module, torch.nn.Module)  # whose methods the model names
    return parts, [] if is_model else [name for name in methods if name not in (*_LOADERS, "prepare_data", "setup")]


def lazy_dataset(given: dict[str, Any], title: str, seed: int) -> Dataset:
    """`given` has the part "train", and perhaps "val" and "test". Without the last, `test` is `train` for now."""
    streams = {"train": 0, "val": 1, "test": 2}
    parts = {name: _examples(part, title, hash((seed, streams[name]))) for name, part in given.items()}
    count = min(2, parts["train"].size)
    inputs, targets = inputs_and_targets(parts["train"].first(count))
    preprocessing, classes = Preprocessing([]), None
    if isinstance(inputs, Tensor):
        preprocessing.shape = list(inputs.shape[1:]) or [1]
        preprocessing.integers = inputs.dtype.is_signed and not (inputs.is_floating_point() or inputs.is_complex())
    bytes_each = max(inputs.nbytes // count, 1) if isinstance(inputs, Tensor) else 1
    if as_labels(targets, count) is not None:
        parts, classes = _with_classes(parts, bytes_each)
    dataset = Dataset(title, parts["train"], parts.get("test", parts["train"]), classes, preprocessing)
    dataset.val, loader = parts.get("val"), parts["train"].loader
    has_small_outputs = classes or (isinstance(targets, Tensor) and targets.is_floating_point())
    dataset.chunk_size = max(CHUNK_BYTES // bytes_each if has_small_outputs else 0, LEAST_CHUNK)
    if loader or not has_small_outputs or not parts["train"].is_tensors:  # plain tensors count as arrays do
        dataset.evaluation_size = EVALUATION_SIZE
    if loader:
        dataset.chunk_size = max(loader.batch_size or 0, LEAST_CHUNK)  # the user knows that a batch fits
        dataset.unused.append("the loader's batch size and order")
    if isinstance(loader.dataset if loader else given["train"], IterableDataset):
        dataset.description = f"{title} is iterable, so it was read into memory once, with any augmentation in it."
    elif not parts["train"].is_repeatable():
        dataset.description = (
            f"Warning: {title} draws from a generator of its own, so this run cannot be repeated or resumed exactly. "
            "Draw from the global generators of torch, NumPy or Python."
        )
    return dataset


def _examples(part: Any, title: str, seed: int) -> LazyExamples:
    loader = part if isinstance(part, DataLoader) else None
    source = loader.dataset if loader is not None else part
    if not isinstance(source, Sized):
        raise UserError(
            f"{type(source).__name__} has no length, and a run needs one to count its passes and draw its batches. "
            "Give it a __len__."
        )
    if loader is not None and loader.batch_sampler is None:
        raise UserError(f"The loader of {title} has batch_size=None. Let each item be one example, and give a size.")
    rows = np.arange(len(source))
    if isinstance(source, IterableDataset):
        source = [item for _, item in zip(rows, source, strict=False)]
        rows = rows[: len(source)]
    elif loader is not None:  # a sampler of some rows is a common way to split a dataset
        sampler = getattr(loader.batch_sampler, "sampler", None)
        chosen = sampler.indices if isinstance(sampler, SubsetRandomSampler) else sampler
        rows = np.array(chosen, dtype=np.int64) if isinstance(chosen, Sequence | np.ndarray | Tensor) else rows
    if not len(rows):
        raise UserError(f"A part of {title} has no examples. Add some.")
    return LazyExamples(source, rows, seed, loader)


def _with_classes(parts: dict[str, LazyExamples], bytes_each: int) -> tuple[dict[str, LazyExamples], list[str]]:
    size = sum(part.size for part in parts.values() if not part.is_tensors)
    is_whole = size <= MOST_SCANNED and size * bytes_each <= MOST_SCANNED_BYTES
    found = {
        name: _labels(part if is_whole else part.at(sample_rows(part.size, EVALUATION_SIZE)))
        for name, part in parts.items()
    }
    names = np.unique(np.concatenate(list(found.values())))
    labels: np.ndarray | None = names
    if names.dtype.kind in "iu" and names[0] >= 0 and (not is_whole or names[-1] == len(names) - 1):
        names, labels = np.arange(int(names[-1]) + 1), None
    targets = {name: names.searchsorted(each) if is_whole else None for name, each in found.items()}
    parts = {name: replace(part, labels=labels, targets=targets[name]) for name, part in parts.items()}
    return parts, [str(name) for name in names]


def _labels(part: LazyExamples) -> np.ndarray:
    spans = (slice(start, start + _SCAN_BATCH) for start in range(0, part.size, _SCAN_BATCH))
    found = []
    for collated, size, _ in part.collated(Request(span, FIXED_DRAW) for span in spans):
        if (labels := as_labels(inputs_and_targets(collated)[1], size)) is None:
            raise UserError("Some examples have one class as their target, and others do not. Make them alike.")
        found.append(labels.copy())  # a view would keep a worker's shared memory open
    return np.concatenate(found)
