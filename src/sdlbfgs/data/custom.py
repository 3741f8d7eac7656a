"""Turns what the `_target_` of the user's own dataset returns into examples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.loaders import is_data_module, lazy_dataset, loaders_of
from sdlbfgs.errors import UserError

TEST_FRACTION = 0.2
_FORMS = (
    "It must give (features, targets), a Dataset or a DataLoader; two of these as (train, test) or three as "
    "(train, validation, test); or a LightningDataModule."
)


def as_dataset(value: Any, title: str, seed: int, dtype: np.dtype, stored: dict[str, Any] | None = None) -> Dataset:
    """Makes a dataset of what the user's code gave. Real targets are numbers to fit, and others are classes.

    `stored` describes the data of a run that now goes on. If an earlier release began it, it is read as it was then.
    """
    all_loaders = _all_loaders(value)
    parts = {name: loaders[0] for name, loaders in all_loaders.items()}
    is_lazy = not stored or stored.get("lazy", False)
    if is_lazy and not all(map(_is_pair, parts.values())):
        keeps_samplers = not stored or stored.get("first_format", 3) >= 4
        dataset = lazy_dataset({name: _as_torch(part) for name, part in parts.items()}, title, seed, keeps_samplers)
        dataset.data_module = value if is_data_module(value) and not isinstance(value, torch.nn.Module) else None
        dataset.own_loaders = {name: each for name, each in all_loaders.items() if isinstance(each[0], DataLoader)}
    else:
        dataset = _in_memory({name: _examples(part, title, dtype) for name, part in parts.items()}, title)
    for name, loaders in all_loaders.items():
        if len(loaders) > 1:
            dataset.add_note(f"{title} has several {name} loaders. The column {name}_loss is of the first.")
    if "test" not in parts and dataset.val:
        dataset.test = dataset.val
        dataset.add_note(f"{title} has no test set, so the test columns repeat the validation set's.")
    elif "test" not in parts:
        dataset.train, dataset.test = dataset.split_train(TEST_FRACTION, seed)
    return dataset


def _all_loaders(value: Any) -> dict[str, list[Any]]:
    """Returns a list for each part, since a data module may have several loaders for one."""
    if is_data_module(value):
        return loaders_of(value)
    return {name: [part] for name, part in _parts(value).items()}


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
    return _is_pair(value) or isinstance(value, torch.utils.data.Dataset | DataLoader) or has_items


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
    test = parts.get("test", parts["train"])
    return Dataset(title, parts["train"], test, classes, preprocessing, val=parts.get("val"))


def _examples(part: Any, title: str, dtype: np.dtype) -> Examples:
    if not _is_pair(part):  # in a run that an earlier release began
        part = next(iter(DataLoader(part, batch_size=len(part) or 1)), None)
    if not _is_pair(part):
        raise UserError(f"dataset._target_ gave a {type(part).__name__}. {_FORMS}")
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
