"""Labels the columns of a run for the reader, and finds those that hold values."""

import math
from collections.abc import Iterable, Mapping

from sdlbfgs.run_folder.columns import OWN_COLUMNS, Row, columns_of

LABELS = {
    "sfo": "SFO calls",
    "step": "Steps",
    "seconds": "Seconds",
    "train_loss": "Training objective",
    "train_sng": "Squared gradient norm, train",
    "test_sng": "Squared gradient norm, test",
    "val_loss": "Validation loss",
    "test_loss": "Test loss",
    "val_accuracy": "Validation accuracy",
    "test_accuracy": "Test accuracy",
    "test_r2": "Test R²",
    "test_error": "Relative test error",
    "test_rmse": "Test RMSE",
    "negative_curvature": "Pairs with s'y < 0",
    "damped": "Damped pairs",
    "step_norm": "Longest step",
    "gamma": "Least gamma",
    "step_size": "Step size",
}
ACCURACIES = ("val_accuracy", "test_accuracy")
# The measures of how good a model is, in the order in which a report shows them.
QUALITIES = ("train_loss", "val_loss", "test_loss", *ACCURACIES, "test_r2", "test_error")
GRADIENT_NORMS = ("train_sng", "test_sng")


def label_of(column: str, own: Mapping[str, str] | None = None) -> str:
    """Returns the words for a column: the reader's `own`, or else ours. What a module has logged keeps its name."""
    return (own or {}).get(column) or LABELS.get(column, column)


def logged_columns(rows: list[Row]) -> list[str]:
    """Returns the columns that a module or a callback has logged."""
    return [name for name in columns_of(rows) if name not in OWN_COLUMNS]


def measured(names: Iterable[str], rows: list[Row]) -> list[str]:
    """Returns the names that have a value in some row. A column may be all NaN, as an accuracy is without classes."""
    return [name for name in names if any(not math.isnan(row.get(name, math.nan)) for row in rows)]
