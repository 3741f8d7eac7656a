import math

import pytest

from sdlbfgs.report.run_figure import run_figure, save_run_curves
from sdlbfgs.run_folder.columns import COLUMNS


def rows_of(**columns):
    plain = dict.fromkeys(COLUMNS, 1.0) | {"test_accuracy": math.nan}
    return [plain | {"sfo": k} | {name: values[k] for name, values in columns.items()} for k in range(3)]


@pytest.mark.parametrize(
    ("columns", "last_panels"),
    [
        ({}, []),
        ({"test_accuracy": [0.1, 0.5, 0.9], "val_accuracy": [math.nan] * 3}, ["Test accuracy"]),
        ({"test_accuracy": [0.1, 0.5, 0.9], "val_accuracy": [0.1, 0.5, 0.9]}, ["Accuracy"]),
        ({"test_r2": [0, 0.5, 0.9]}, ["Test R²"]),
        ({"test_error": [1, 0.1, 1e-3]}, ["Relative test error"]),
    ],
)
def test_a_run_has_no_empty_panel(columns, last_panels):
    labels = [axes.get_ylabel() for axes in run_figure(rows_of(**columns), "").axes]
    assert labels == ["Training objective", "Squared gradient norm", *last_panels]


def test_losses_share_a_panel_which_is_logarithmic_if_they_fall_by_orders(tmp_path):
    rows = rows_of(train_loss=[1, 1e-3, 1e-6], test_loss=[math.nan, 1e-2, 1e-4], val_loss=[1, 1, 1])
    del rows[0]["test_loss"]  # a run that an earlier release began
    losses, flat = run_figure(rows, "").axes
    assert [line.get_label() for line in losses.get_lines()] == ["training objective", "validation", "test"]
    assert losses.get_yscale() == "log"
    assert flat.get_yscale() == "linear"
    save_run_curves(rows, "$\\oops{$", tmp_path / "curves.png")
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
