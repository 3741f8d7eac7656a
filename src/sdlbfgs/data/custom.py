"""The user's own dataset: what its `_target_` returns, as examples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.split import split_rows
from sdlbfgs.errors import UserError

TEST_FRACTION = 0.2
_FORMS = "It must give (features, targets), a torch Dataset of such pairs, or two of these as (train, test)."


def as_dataset(value: Any, title: str, seed: int, dtype: np.dtype) -> Dataset:
    """Real targets are numbers to fit. Whole numbers and text are classes."""
    if isinstance(value, Mapping) and value.keys() == {"train", "test"}:
        value = value["train"], value["test"]
    two = _is_pair(value) and all(_is_pair(part) or isinstance(part, torch.utils.data.Dataset) for part in value)
    parts = [_examples(part, title, dtype) for part in (value if two else [value])]
    if parts[0].features.shape[1:] != parts[-1].features.shape[1:]:
        raise UserError(f"The training and test features of {title} differ in shape. Make them alike.")
    classes = None
    if parts[0].targets.dtype.kind != "f":
        if parts[0].targets.ndim != 1:
            raise UserError(f"{title} has several whole-number targets for each example. Give one, or real numbers.")
        names = np.unique(np.concatenate([part.targets for part in parts]))
        classes, parts = [str(name) for name in names], [Examples(x, np.searchsorted(names, y)) for x, y in parts]
    if not two:
        features, targets = parts[0]
        strata = targets if classes else np.zeros(len(targets), dtype=np.int64)
        parts = [Examples(features, targets).at(rows) for rows in split_rows(strata, TEST_FRACTION, seed)]
    if not all(len(part.targets) for part in parts):
        raise UserError(f"{title} has too few examples to train and test on. Add some.")
    preprocessing = Preprocessing(list(parts[0].features.shape[1:]), scipy.sparse.issparse(parts[0].features))
    preprocessing.integers = parts[0].features.dtype.kind == "i"
    return Dataset(title, parts[0], parts[1], classes, preprocessing)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _examples(part: Any, title: str, dtype: np.dtype) -> Examples:
    if isinstance(part, torch.utils.data.Dataset):
        part = next(iter(torch.utils.data.DataLoader(part, batch_size=len(part) or 1)), None)  # type: ignore[arg-type]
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
    if isinstance(value, torch.Tensor):
        return value.numpy(force=True)
    return value if scipy.sparse.issparse(value) else np.asarray(value)
