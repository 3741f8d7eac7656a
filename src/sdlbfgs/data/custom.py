"""Turns what the `_target_` of the user's own dataset returns into examples."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from sdlbfgs.data.contents import checksum_of_contents
from sdlbfgs.data.data_modules import is_data_module, loaders_of
from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.loaders import described, lazy_dataset
from sdlbfgs.data.passes import OwnLoader, is_loader, loaders_in
from sdlbfgs.errors import UserError
from sdlbfgs.traces import untouched

TEST_FRACTION = 0.2
STREAM_BATCH = 100  # the batch size of a stream that comes with no loader
_FORMS = (
    "It must give (features, targets), a Dataset or a DataLoader; two of these as (train, test) or three as "
    "(train, validation, test); or a LightningDataModule."
)


class Use(NamedTuple):
    """Says how a run will use the user's data."""

    is_as_given: bool = False  # whether the run must equal a stock trainer's, so that we may only look at the data
    lends_data_module: bool = False  # whether Lightning will then ask a data module for the loaders itself


def as_dataset(value: Any, title: str, seed: int, dtype: np.dtype, use: Use) -> Dataset:
    """Makes a dataset of what the user's code gave. Real targets are numbers to fit, and others are classes."""
    if is_data_module(value):
        loaders, others = loaders_of(value, use.lends_data_module), {}
    else:
        parts = {name: _with_loader(part) for name, part in _parts(value).items()}
        loaders = {name: part for name, part in parts.items() if is_loader(part)}
        others = {name: part for name, part in parts.items() if name not in loaders}
    if loaders or not all(map(_is_pair, others.values())):
        dataset = _lazy({name: _as_torch(part) for name, part in others.items()}, loaders, title, seed, use)
        dataset.data_module = value if is_data_module(value) else None
    else:
        dataset = _in_memory({name: _examples(part, title, dtype) for name, part in others.items()}, title)
    if not isinstance(dataset.train, Examples):  # whose checksum reads only a sample
        dataset.contents = checksum_of_contents({name: (loaders | others)[name] for name in sorted(loaders | others)})
    if dataset.test is None and dataset.val is None and not (use.is_as_given or isinstance(dataset.train, OwnLoader)):
        dataset.train, dataset.test = dataset.split_train(TEST_FRACTION, seed)
    if dataset.test is None:
        dataset.add_note(f"{title} has no test set, so the test columns are empty.")
    return dataset


def _lazy(datasets: dict[str, Any], loaders: dict[str, Any], title: str, seed: int, use: Use) -> Dataset:
    """Describes parts that are read when they are needed. Of several held-out loaders, the first stands for all."""
    firsts = {name: given if name == "train" else loaders_in(given)[0] for name, given in loaders.items()}
    sources = [getattr(loader, "dataset", loader) for given in loaders.values() for loader in loaders_in(given)]
    with untouched(*sources) if use.is_as_given else nullcontext():
        try:
            dataset = lazy_dataset(datasets, firsts, title, seed, glances=use.is_as_given)
            dataset.checksum = checksum_of(dataset)
        except UserError:
            if datasets or not use.is_as_given:
                raise
            # Their loader may work only on its own batches, which are all that such a run takes.
            dataset = described({name: OwnLoader(part) for name, part in firsts.items()}, None, title, glances=True)
        if isinstance(dataset.train, LazyExamples) and "train" in datasets and not dataset.train.is_repeatable():
            dataset.add_note(
                f"Warning: {title} draws from a generator of its own, so this run cannot be repeated or resumed "
                "exactly. Draw from the global generators of torch, NumPy or Python."
            )
    dataset.own_loaders = loaders
    for name, given in loaders.items():
        if name != "train" and len(loaders_in(given)) > 1:
            dataset.add_note(f"{title} has several {name} loaders. The column {name}_loss is of the first.")
    return dataset


def checksum_of(dataset: Dataset) -> int:
    checksum = 0
    for part in dataset.parts.values():
        checksum = part.checksum(checksum)
    return checksum


def _with_loader(part: Any) -> Any:
    return DataLoader(part, STREAM_BATCH) if isinstance(part, IterableDataset) else part


def _parts(value: Any) -> dict[str, Any]:
    """Returns the user's value as the part "train", and perhaps "val" and "test"."""
    if isinstance(value, Mapping) and "train" in value and value.keys() <= {"train", "val", "validation", "test"}:
        parts = {"val" if name == "validation" else name: part for name, part in value.items()}
    elif isinstance(value, tuple | list) and len(value) in (2, 3) and all(map(_is_part, value)):
        parts = dict(zip(("train", "test") if len(value) == 2 else ("train", "val", "test"), value, strict=True))
    else:
        parts = {"train": value}
    for part in parts.values():
        if not _is_part(part):
            raise UserError(f"dataset._target_ gave a {type(part).__name__}. {_FORMS}")
    return parts


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _is_part(value: Any) -> bool:
    """Tells whether a value can be a part. A DataLoader takes any class with items, so that counts too."""
    is_container = isinstance(value, tuple | list | str | Mapping | np.ndarray | torch.Tensor | torch.nn.Module)
    has_items = hasattr(value, "__getitem__") and not is_container and not hasattr(value, "ndim")
    return _is_pair(value) or isinstance(value, torch.utils.data.Dataset) or is_loader(value) or has_items


def _as_torch(part: Any) -> Any:
    if not _is_pair(part):
        return part
    features, targets = map(as_array, part)
    if scipy.sparse.issparse(features) or targets.dtype.kind not in "biuf":
        raise UserError("Sparse features or labels in words cannot stand beside a Dataset. Give all parts in one form.")
    return TensorDataset(torch.tensor(features), torch.tensor(targets))


def _in_memory(parts: dict[str, Examples], title: str) -> Dataset:
    train = parts["train"]
    classes = None
    if any(part.features.shape[1:] != train.features.shape[1:] for part in parts.values()):
        raise UserError(f"The training and test features of {title} differ in shape. Make them alike.")
    if not all(part.size for part in parts.values()):
        raise UserError(f"{title} has too few examples to train and test on. Add some.")
    if train.targets.dtype.kind != "f" and train.targets.ndim == 1:
        names = np.unique(np.concatenate([part.targets for part in parts.values()]))
        classes = [str(name) for name in names]
        parts = {name: Examples(x, np.searchsorted(names, y)) for name, (x, y) in parts.items()}
    elif train.targets.dtype.kind not in "biuf":
        raise UserError(f"{title} has several words as each example's target. Number them from 0.")
    preprocessing = Preprocessing(list(train.features.shape[1:]), scipy.sparse.issparse(train.features))
    preprocessing.integers = train.features.dtype.kind == "i"
    return Dataset(title, parts["train"], parts.get("test"), classes, preprocessing, val=parts.get("val"))


def _examples(part: Any, title: str, dtype: np.dtype) -> Examples:
    features, targets = (as_array(each) for each in part)
    if not features.ndim or not targets.ndim or features.shape[0] != len(targets):
        raise UserError(
            f"{title} has features of shape {features.shape} and targets of shape {targets.shape}. {_FORMS}"
        )
    features = checked_features(features.reshape(-1, 1) if features.ndim == 1 else features, title)
    # Signed whole numbers stay so, since they may be indices for an embedding.
    keep_whole = features.dtype.kind == "i" and not scipy.sparse.issparse(features)
    if targets.dtype.kind == "f":
        checked_features(targets, f"The targets of {title}")
    elif targets.ndim == 2 and targets.shape[1] == 1:
        targets = targets.ravel()
    return Examples(features.astype(np.int64 if keep_whole else dtype), targets.copy())


def as_array(value: Any) -> Any:
    """Returns a tensor or a sequence as a NumPy array. A sparse matrix stays as it is."""
    if isinstance(value, torch.Tensor):
        return value.numpy(force=True)
    return value if scipy.sparse.issparse(value) else np.asarray(value)
