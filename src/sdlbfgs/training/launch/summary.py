"""Writes the lines that a run prints at its end."""

import math
from typing import Any

from sdlbfgs.run_folder.columns import OWN_COLUMNS
from sdlbfgs.run_folder.folder import RunFolder

# The held-out metrics that the summary shows, each with its label and its format.
_HELD_OUT = {
    "val_loss": ("validation loss", ".6g"),
    "val_accuracy": ("validation accuracy", ".2%"),
    "test_loss": ("test loss", ".6g"),
    "test_accuracy": ("test accuracy", ".2%"),
    "test_rmse": ("test error (RMSE)", ".6g"),
    "test_r2": ("test R²", ".4f"),
    "test_error": ("test error (relative)", ".3g"),
}


def summary_of(result: dict[str, Any], folder: RunFolder, metric: str) -> str:
    """Returns the lines that a run prints at its end. `metric` is its `tune.metric`."""
    norms = [f"{result[key]:.3g} ({key[:-4]})" for key in ("train_sng", "test_sng") if not math.isnan(result[key])]
    figures = [f"  squared gradient norm  {', '.join(norms)}\n"] if norms else []
    figures += [
        f"  {label:<23}{result[name]:{spec}}\n"
        for name, (label, spec) in _HELD_OUT.items()
        if not math.isnan(result.get(name, math.nan))
    ]
    if metric not in OWN_COLUMNS and metric in result:
        figures.append(f"  {metric:<22} {result[metric]:.6g}\n")
    if pairs := result.get("pairs"):
        damped = result["damped"] / pairs
        negative = result["negative_curvature"] / pairs
        figures.append(f"  curvature pairs        {damped:.1%} damped, {negative:.1%} with s'y < 0\n")
    return (
        f"{result['status'].capitalize()} after {result['step']:,} steps, {result['sfo']:,} SFO calls and "
        f"{result['seconds']:.1f} s of training. {result['message']}\n"
        f"  objective              {result['train_loss']:.8g}\n"
        f"{''.join(figures)}Results are in {folder.path}"
    )
