"""Names the columns of `metrics.csv`, and their keys in `result.json`."""

from typing import Any

COUNTS = ("step", "sfo", "negative_curvature", "damped")
COLUMNS = (
    "step",
    "sfo",
    "seconds",
    "train_loss",
    "train_sng",
    "test_sng",
    "test_accuracy",
    "negative_curvature",
    "damped",
)
REGRESSION_COLUMNS = ("test_rmse", "test_r2")  # in a regression on a file
HELD_OUT_COLUMNS = ("test_loss", "val_loss", "val_accuracy", "test_error")
OPTIONAL_COLUMNS = REGRESSION_COLUMNS + HELD_OUT_COLUMNS  # follow the others, in the runs that have them
DIAGNOSTIC_COLUMNS = ("step_norm", "gamma", "step_size")  # which earlier formats may lack
OWN_COLUMNS = COLUMNS + OPTIONAL_COLUMNS + DIAGNOSTIC_COLUMNS
OF_HELD_OUT_STEPS = ("val_loss", "val_accuracy", "test_loss", "test_accuracy")  # which a module may log itself
LOGGED = "logged/"  # goes before a name that the module logs, where that name is already ours
_RESULT_KEYS = (
    "format_version",
    "status",
    "dataset",
    "message",
    "code_version",
    "evaluated_on",
    "pairs",
    "warning",
    "traceback",
    "command",
    "data_version",
    "best_step",
    "best_checkpoint",
    "peak_memory_mb",
)
MAXIMIZED = ("test_accuracy", "val_accuracy", "test_r2")

Row = dict[str, Any]


def columns_of(rows: list[Row]) -> tuple[str, ...]:
    """Returns our columns, and after them what the module has logged."""
    names = {name for row in rows for name in row}
    ours = [name for name in OWN_COLUMNS if name in COLUMNS or name in names]
    return (*ours, *sorted(names.difference(OWN_COLUMNS)))


def answer_place(rows: list[Row], best_step: int | None) -> int:
    """Returns the place of the row that describes a run's answer: that of its best evaluation, or else the last."""
    return max(place for place, row in enumerate(rows) if best_step is None or row["step"] <= best_step or not place)


def answer_row(rows: list[Row], best_step: int | None) -> Row:
    """Returns the metrics of a run's answer, with all that the run has spent."""
    if best_step is None:
        return rows[-1]
    return rows[answer_place(rows, best_step)] | {name: rows[-1][name] for name in (*COUNTS, "seconds")}


def logged_name(name: str) -> str:
    """Returns the column for a name that the module logs."""
    return LOGGED + name if name in OWN_COLUMNS and name not in OF_HELD_OUT_STEPS else name


def result_key(column: str) -> str:
    """Returns a column's key in `result.json`, which has some keys of its own."""
    return LOGGED + column if column in _RESULT_KEYS else column


def for_result(row: Row) -> dict[str, Any]:
    """Returns a row under the keys that it has in `result.json`."""
    return {result_key(column): value for column, value in row.items()}


def is_maximized(metric: str, mode: str | None) -> bool:
    """Tells whether more is better. `mode` is a config's `tune.mode`, which only a logged metric needs."""
    return metric in MAXIMIZED if metric in OWN_COLUMNS else mode == "max"


def is_of_test_set(metric: str) -> bool:
    """Tells whether a metric's name says that it is measured on the test set."""
    return metric.removeprefix(LOGGED).startswith(("test_", "test/"))
