"""Loads `dataset=file`: reads the user's file, splits it, and prepares its features and targets."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import scipy.sparse
from pydantic import BeforeValidator, Field

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.columns import Columns, shortened
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.data.files.labels import UNKNOWN, Labels, find_unlabelled
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.files.regression import TargetScale, parse_labels, read_targets, why_regression
from sdlbfgs.data.readers.cells import Cells, release_memory
from sdlbfgs.data.readers.contents import Hints, Matrix
from sdlbfgs.data.split import split_rows
from sdlbfgs.errors import UserError


def _as_words(value: object) -> list[str]:
    if value is None:
        return []
    return [str(item) for item in value] if isinstance(value, list) else [str(value)]


Words = Annotated[list[str], BeforeValidator(_as_words)]


def load(
    split_seed: int,
    dtype: np.dtype,
    path: Path,
    test_path: Path | None,
    test_fraction: Annotated[float, Field(gt=0, lt=1)],
    label: str | None,
    positive: Words,
    ignore: Words,
    weighting: Literal["none", "tfidf"],
    standardize: bool,
    header: bool | None,
    decimal: Literal["point", "comma"] | None,
    encoding: str | None,
    first_index: Literal[0, 1] | None,
    task: Literal["auto", "classification", "regression"] = "auto",
    keep: Words = [],  # noqa: B006
    stored: dict[str, Any] | None = None,
) -> Dataset:
    """Returns the dataset in a file. conf/dataset/file.yaml explains the keys.

    `stored` is a checkpoint's record of the data. With it, the columns, classes and scales are that run's.
    """
    known = Preprocessing.from_state_dict(stored["preprocessing"]) if stored else None
    if known:
        known.hints.encoding = encoding  # which may be given when the run resumes
    hints = Hints(label, header, decimal, encoding, first_index)
    matrix, preprocessing = _read_training_file(path, hints, ignore, keep, dtype, known)
    release_memory()
    if matrix.labels is None:
        raise UserError(f"{path} has no labels in {matrix.label_source}. Add them, or set dataset.label.")
    if stored:
        labels = stored["classes"] and Labels(stored["classes"], preprocessing.positive)
        _drop_unlabelled(matrix, labels.names if labels else [])
    else:
        _drop_unlabelled(matrix, positive)
        labels = _learn_labels(matrix, task, positive)
        preprocessing.positive = labels.positive if labels else None
    targets = _targets(matrix, labels)
    matrix.labels = None  # to free their memory

    if test_path:
        source = f"from {test_path.name}"
        train = Examples(matrix.features, targets)
        if matrix.split:  # the file's own test rows are never trained on
            train = train.at(matrix.split[0])
        test = _read_test_file(test_path, preprocessing, labels, dtype, matrix)
    else:
        if matrix.split:
            source = "the file's own split"
            rows = matrix.split
        else:
            source = "a stratified split" if labels else "a random split"
            strata = targets if labels else np.zeros(len(targets), int)
            rows = split_rows(strata, test_fraction, split_seed)
        if not all(map(len, rows)):
            raise UserError(f"{path} has too few rows to set some aside. Add rows, or give dataset.test_path.")
        train, test = map(Examples(matrix.features, targets).at, rows)
    matrix.features = None  # to free their memory

    if not known:
        preprocessing.learn(train.features, standardize, weighting == "tfidf")
        if not labels:
            preprocessing.target_scale = TargetScale.learn(train.targets, f"{path}: {matrix.label_source}")
    train, test = (_prepared(each, preprocessing, dtype) for each in (train, test))

    sizes = f"{len(train.targets):,} rows to train on and {len(test.targets):,} to test ({source})"
    notes = [*matrix.notes, *_notes_on(preprocessing, weighting)]
    lines = [
        _summary(matrix, len(targets), preprocessing, labels),
        "; ".join([sizes, *notes]),
        *(f"Warning: {warning}" for warning in matrix.warnings),
    ]
    description = "\n".join(f"{line}." for line in lines)
    return Dataset(path.name, train, test, labels.classes if labels else None, preprocessing, description)


def _summary(matrix: Matrix, rows: int, preprocessing: Preprocessing, labels: Labels | None) -> str:
    features = f"{int(np.prod(preprocessing.shape)):,} {'sparse features' if preprocessing.sparse else 'features'}"
    task = f"{len(labels.classes):,} classes: {shortened(labels.classes)}" if labels else "a regression"
    return f"Read {matrix.file.name}: {rows:,} rows, {features}, labels from {matrix.label_source}, {task}"


def _notes_on(preprocessing: Preprocessing, weighting: str) -> list[str]:
    notes = []
    if preprocessing.scale is not None:
        notes.append("standardized")
    if preprocessing.sparse_scaling:
        notes.append("scaled the columns, which were far from size 1 (or set dataset.standardize)")
    if weighting == "tfidf":
        notes.append("tf-idf")
    return notes


def _read_training_file(
    path: Path, hints: Hints, ignore: list[str], keep: list[str], dtype: np.dtype, known: Preprocessing | None
) -> tuple[Matrix, Preprocessing]:
    """Returns the file's matrix, and the preprocessing: the `known` one, or a new one that has yet to learn scales."""
    contents = read_file(path, hints, dtype)
    columns = None
    if isinstance(contents, Cells):
        notes: list[str] = []
        if known and known.columns:
            columns = known.columns
        else:
            columns, notes = Columns.learn(contents, hints, ignore, keep)
        contents = columns.apply_to_own(contents)
        contents.notes += notes
    else:
        is_libsvm = contents.first_index is not None
        for key, is_set in {"ignore": ignore, "keep": keep, "label": is_libsvm and hints.label}.items():
            if is_set:
                raise UserError(f"dataset.{key} names a table's columns, and {path} is not a table. Leave it out.")
    names_a_variable = contents.label_source == f"variable {hints.label}"
    later_hints = replace(hints, label=hints.label if names_a_variable else None, first_index=contents.first_index)
    shape = list(contents.features.shape[1:])
    sparse = scipy.sparse.issparse(contents.features)
    if known and np.prod(shape) != np.prod(known.shape):
        raise UserError(f"{path} has changed since this run began. Restore it, or start a new run.")
    return contents, known or Preprocessing(shape, sparse, later_hints, columns)


def _drop_unlabelled(matrix: Matrix, classes: list[str]) -> None:
    assert matrix.labels is not None
    unlabelled = find_unlabelled(matrix.labels, classes)
    if unlabelled.any():
        if unlabelled.all():
            raise UserError(f"{matrix.file} has no labels in {matrix.label_source}. Add them, or set dataset.label.")
        matrix.notes.append(f"dropped {unlabelled.sum():,} rows of {matrix.file.name} whose label is missing")
        matrix.keep(~unlabelled)


def _learn_labels(matrix: Matrix, task: str, positive: list[str]) -> Labels | None:
    """Returns the classes of the training file, or None for a regression."""
    if task == "regression" and positive:
        raise UserError("dataset.positive makes two classes, and dataset.task=regression has none. Leave one out.")
    if task == "regression":
        return None
    may_be_targets = task == "auto" and not positive and not matrix.nominal
    reason = why_regression(*parse_labels(matrix)) if may_be_targets else None
    if reason:
        matrix.notes.append(f"the labels are {reason}, so regression targets (or set dataset.task=classification)")
        return None
    labels = Labels.learn(matrix, positive)
    if task == "auto" and len(labels.classes) > 2 and all(map(is_number, labels.classes)):
        matrix.notes.append("the labels are taken as classes (or set dataset.task=regression)")
    return labels


def _targets(matrix: Matrix, labels: Labels | None) -> np.ndarray:
    if not labels:
        return read_targets(matrix)
    targets = labels.encode(matrix)
    if (targets == UNKNOWN).any():
        assert matrix.labels is not None
        row = int(np.argmax(targets == UNKNOWN))
        raise UserError(
            f"{matrix.place(row)}: the label {matrix.labels[row]!r} is not among the training file's: "
            f"{shortened(labels.classes)}. Spell it alike in both files, or remove the row."
        )
    return targets


def _read_test_file(
    path: Path, preprocessing: Preprocessing, labels: Labels | None, dtype: np.dtype, training: Matrix
) -> Examples:
    """Reads a test file as the training file was read, and adds its notes and warnings to `training`."""
    matrix = preprocessing.as_matrix(read_file(path, preprocessing.hints, dtype), skips_totals=True)
    if matrix.labels is None:
        raise UserError(f"{path} has no labels, so it cannot test the model. Add them, or give it to sdlbfgs-predict.")
    _drop_unlabelled(matrix, labels.names if labels else [])
    training.notes += [note for note in matrix.notes if note not in training.notes]
    training.warnings += matrix.warnings
    return Examples(matrix.features, _targets(matrix, labels))


def _prepared(examples: Examples, preprocessing: Preprocessing, dtype: np.dtype) -> Examples:
    features, targets = examples
    scale = preprocessing.target_scale
    return Examples(preprocessing.transform(features, dtype), scale.encode(targets) if scale else targets)
