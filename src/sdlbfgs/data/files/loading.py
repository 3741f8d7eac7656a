"""`dataset=file`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import scipy.sparse
from pydantic import BeforeValidator, Field

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.columns import Columns, shortened
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.data.files.labels import UNKNOWN, Labels
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.readers.contents import Cells, Hints, Matrix
from sdlbfgs.data.split import split_rows
from sdlbfgs.errors import UserError


def _as_words(value: object) -> list[str]:
    return [] if value is None else [str(item) for item in (value if isinstance(value, list) else [value])]


Words = Annotated[list[str], BeforeValidator(_as_words)]


def load(
    seed: int,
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
) -> Dataset:
    matrix, preprocessing = _read_training_file(
        path, Hints(label, header, decimal, encoding, first_index), ignore, dtype
    )
    labels = Labels.learn(matrix, positive)
    preprocessing.positive = labels.positive
    targets, matrix.labels = labels.encode(matrix), None
    if test_path:
        train, source = Examples(matrix.features, targets), f"from {test_path.name}"
        test = _read_test_file(test_path, preprocessing, labels, dtype, matrix.notes)
    else:
        source = "the file's own split" if matrix.split else "a stratified split"
        rows = matrix.split or split_rows(targets, test_fraction, seed)
        if not len(rows[1]):
            raise UserError(f"{path} has too few rows to set some aside. Add rows, or give dataset.test_path.")
        train, test = (Examples(matrix.features[part], targets[part]) for part in rows)
    matrix.features = None  # the memory is needed
    preprocessing.learn(train.features, standardize, weighting == "tfidf")
    train, test = (Examples(preprocessing.transform(x, dtype), y) for x, y in (train, test))

    notes = [*matrix.notes, *["standardized"] * (preprocessing.scale is not None), *["tf-idf"] * (weighting == "tfidf")]
    description = (
        f"Read {path.name}: {len(targets):,} rows, {int(np.prod(preprocessing.shape)):,} "
        f"{'sparse ' * preprocessing.sparse}features, labels from {matrix.label_source}, "
        f"{len(labels.classes):,} classes: {shortened(labels.classes)}.\n"
        f"{len(train.targets):,} rows to train on and {len(test.targets):,} to test ({source})"
        f"{''.join(f'; {note}' for note in notes)}."
    )
    return Dataset(path.name, train, test, labels.classes, preprocessing, description)


def _read_training_file(path: Path, hints: Hints, ignore: list[str], dtype: np.dtype) -> tuple[Matrix, Preprocessing]:
    contents, columns = read_file(path, hints, dtype), None
    if isinstance(contents, Cells):
        columns, contents = Columns.learn(contents, hints, ignore)
    elif ignore or (hints.label and contents.first_index is not None):
        key = "dataset.ignore" if ignore else "dataset.label"
        raise UserError(f"{key} names a table's columns, and {path} is not a CSV or TSV file. Leave it out.")
    names_a_variable = contents.label_source == f"variable {hints.label}"
    later = replace(hints, label=hints.label if names_a_variable else None, first_index=contents.first_index)
    shape, sparse = list(contents.features.shape[1:]), scipy.sparse.issparse(contents.features)
    return contents, Preprocessing(shape, sparse, later, columns)


def _read_test_file(
    path: Path, preprocessing: Preprocessing, labels: Labels, dtype: np.dtype, notes: list[str]
) -> Examples:
    matrix = preprocessing.as_matrix(read_file(path, preprocessing.hints, dtype))
    if matrix.labels is None:
        raise UserError(f"{path} has no labels, so it cannot test the model. Add them, or give it to sdlbfgs-predict.")
    targets = labels.encode(matrix)
    if (targets == UNKNOWN).any():
        row = int(np.argmax(targets == UNKNOWN))
        raise UserError(
            f"{matrix.place(row)}: the label {matrix.labels[row]!r} is not among the training file's: "
            f"{shortened(labels.classes)}. Spell it alike in both files, or remove the row."
        )
    notes += [note for note in matrix.notes if note not in notes]
    return Examples(matrix.features, targets)
