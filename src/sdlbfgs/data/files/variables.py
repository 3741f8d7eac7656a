"""Finds the features, the labels and the split among the arrays of a MATLAB, NumPy or IDX file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.dtypes import StringDType

from sdlbfgs.data.files.columns import shortened
from sdlbfgs.data.readers.contents import LARGEST_VALUE, Matrix
from sdlbfgs.errors import UserError

FEATURE_NAMES = ("x", "fea", "features", "data", "images", "inputs", "x_train", "xtrain", "train_x")
LABEL_NAMES = ("y", "gnd", "labels", "label", "target", "targets", "y_train", "ytrain", "train_y")
_TRAIN = re.compile(r"(?i)train(ing)?|(trn?)(?![a-z])")
_TEST = re.compile(r"(?i)test(ing)?|(te|tst?)(?![a-z])")


def as_matrix(file: Path, variables: dict[str, Any], label: str | None, needs_labels: bool) -> Matrix:
    """Returns the examples among a file's variables. They are found by their usual names, or else by shape."""
    arrays = {name: value for name, value in variables.items() if 0 not in value.shape and value.ndim}
    listing = ", ".join(f"{name} ({' x '.join(map(str, value.shape))})" for name, value in variables.items()) or "none"

    def choose(role: str, usual: tuple[str, ...], candidates: list[str], remedy: str) -> str | None:
        chosen = [name for name in arrays if name.lower() in usual] or candidates
        if len(chosen) > 1:
            chosen = [name for name in chosen if name in candidates] or chosen
        if len(chosen) > 1:
            test_sets = {_test_name(name, arrays) for name in chosen}
            chosen = [name for name in chosen if name not in test_sets] or chosen
        if len(chosen) > 1:
            raise UserError(f"{file}: {' and '.join(chosen)} could each be the {role}. {remedy}")
        return next(iter(chosen), None)

    if label is not None and label not in arrays and needs_labels:
        raise UserError(f"{file} has no variable {label!r}. Set dataset.label to one of: {listing}.")
    tables = [name for name, value in arrays.items() if value.dtype.kind in "biuf" and not _is_vector(value)]
    x = choose("features", FEATURE_NAMES, [name for name in tables if name != label], "Save them under the name X.")
    if x is None:
        raise UserError(f"{file} has no matrix of features; its variables are: {listing}. Save one under the name X.")
    vectors = [name for name, value in arrays.items() if name != x and _is_vector(value)]
    vectors = [name for name in vectors if max(arrays[name].shape) in arrays[x].shape]
    y = label if label in arrays else choose("labels", LABEL_NAMES, vectors, "Name the labels with dataset.label.")
    if y is None and needs_labels:
        raise UserError(f"{file} has no labels, one for each row; its variables are: {listing}. Save them as y.")
    matrix = _paired(file, x, y, arrays)
    x_test, y_test = (_test_name(str(name), arrays) for name in (x, y))
    used = {x, y}
    if {x_test, y_test} <= arrays.keys() and needs_labels:
        _append_test_rows(matrix, _paired(file, x_test, y_test, arrays))
        used |= {x_test, y_test}
    elif {"trainIdx", "testIdx"} <= arrays.keys():
        matrix.split = _row_numbers(matrix, "trainIdx", arrays), _row_numbers(matrix, "testIdx", arrays)
        used |= {"trainIdx", "testIdx"}
    unused = [name for name in arrays if name not in used]
    if needs_labels and unused:
        matrix.notes.append(f"left out the variables {shortened(unused)}")
    matrix.note_missing()
    return matrix


def _test_name(name: str, arrays: dict[str, Any]) -> str:
    """Returns the name of an array's test set, as Xtest is of X, or test_data of train_data.

    It is empty if there is none.
    """
    stem = _TRAIN.sub("", name).replace("_", "").lower()
    others = (other for other in arrays if other != name and _TEST.search(other))
    return next((other for other in others if _TEST.sub("", other).replace("_", "").lower() == stem), "")


def _is_vector(value: Any) -> bool:
    return value.ndim == 1 or (value.ndim == 2 and 1 in value.shape)


def _paired(file: Path, x: str, y: str | None, arrays: dict[str, Any]) -> Matrix:
    """Returns the features named `x` with the labels named `y`, transposed if the examples are columns."""
    features = arrays[x].reshape(-1, 1) if arrays[x].ndim == 1 else arrays[x]
    labels = None if y is None else _as_text(file, y, arrays[y])
    notes = []
    if labels is not None and len(labels) != features.shape[0]:
        if features.ndim != 2 or len(labels) != features.shape[1]:
            raise UserError(
                f"{file}: {x} has {features.shape[0]:,} rows, and {y} {len(labels):,}. Give one label a row."
            )
        features = features.T
        notes.append(f"the examples are the columns of {x}")
    features = checked_features(features, f"{file}, {x}", may_miss=True)
    return Matrix(file, features, labels, f"variable {y}", notes=notes)


def checked_features(features: Any, place: str, may_miss: bool = False) -> Any:
    """Returns the features, dense or as CSR, if they are real and finite. Dense ones that `may_miss` may be NaN."""
    if features.dtype.kind not in "biuf":
        raise UserError(f"{place} does not hold real numbers. Save the features as such.")
    sparse = scipy.sparse.issparse(features)
    if sparse:
        try:
            if hasattr(features, "check_format"):
                features.check_format(True)  # an index out of range would crash SciPy
        except ValueError as error:
            raise UserError(f"{place} is a damaged sparse matrix. Save it again.") from error
        features = scipy.sparse.csr_matrix(features)
        features.sum_duplicates()
    values = features.data if sparse else features
    if may_miss and not sparse and np.isnan(values).any():
        values = np.where(np.isnan(values), 0, values)
    if values.dtype.kind == "f" and not _is_in_range(values):
        first = int(np.argmin(np.abs(values.astype(np.float64)) <= LARGEST_VALUE))
        if sparse:
            row = int(np.searchsorted(features.indptr, first, side="right")) - 1
            column = features.indices[first]
        else:
            row, column = divmod(first, values.size // len(values))
        raise UserError(
            f"{place}, row {row + 1:,}, column {column + 1:,}: {values.flat[first]} is not a finite number. "
            "Replace it, or remove the row."
        )
    return features


def _is_in_range(values: np.ndarray) -> bool:
    return -LARGEST_VALUE <= float(values.min(initial=0)) <= float(values.max(initial=0)) <= LARGEST_VALUE


def _as_text(file: Path, name: str, labels: Any) -> np.ndarray:
    if not _is_vector(labels) or labels.dtype.kind not in "biufUSO":
        raise UserError(f"{file}: {name} is not a list of labels. Save one label for each row, or set dataset.label.")
    labels = (labels.toarray() if scipy.sparse.issparse(labels) else labels).ravel()
    if labels.dtype.kind == "O":  # a cell array
        labels = np.array([str(np.squeeze(cell)) for cell in labels])
    if labels.dtype.kind == "f" and (np.abs(labels) < 2**53).all() and (labels == labels.round()).all():
        labels = labels.astype(np.int64)
    text = np.strings.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels.astype(str)
    return np.strings.strip(text.astype(StringDType()))


def _append_test_rows(matrix: Matrix, test: Matrix) -> None:
    assert matrix.labels is not None and test.labels is not None
    if matrix.features.shape[1:] != test.features.shape[1:]:
        raise UserError(f"{matrix.file}: the training and test features differ in shape. Save them alike.")
    stack = scipy.sparse.vstack if scipy.sparse.issparse(matrix.features) else np.concatenate
    matrix.split = np.arange(len(matrix.labels)), len(matrix.labels) + np.arange(len(test.labels))
    matrix.features = stack((matrix.features, test.features))
    matrix.labels = np.concatenate((matrix.labels, test.labels))


def _row_numbers(matrix: Matrix, name: str, arrays: dict[str, Any]) -> np.ndarray:
    rows = np.ravel(arrays[name])
    count = matrix.features.shape[0]
    if rows.dtype.kind not in "iuf" or not ((rows >= 1) & (rows <= count)).all():
        raise UserError(f"{matrix.file}: {name} must hold row numbers from 1 to {count:,}. Mend or remove it.")
    return rows.astype(np.int64) - 1
