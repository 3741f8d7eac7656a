"""Reads a solver's state of format 1, which was nested, and had None for what was not in use."""

from typing import Any

import torch

from sdlbfgs.optim.full_batch.convergence import REASONS
from sdlbfgs.optim.search.wolfe import Trial, WolfeSearch


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns the solver's vectors and numbers in one flat dictionary."""
    state = {key: saved[key] for key in ("low_is_bent", "usual", "iterations", "negative_curvature")}
    state |= {f"progress_{key}": value for key, value in saved["progress"].items()}
    state["progress_reason"] = REASONS.index(saved["progress"]["reason"])
    state |= WolfeSearch.as_numbers(_search(saved["search"]))
    return state | _points(saved["checks"]) | _direction(saved["course"]) | _matrix(saved["course"]["matrix"])


def _search(saved: dict[str, Any] | None) -> WolfeSearch | None:
    if not saved:
        return None
    fields = dict(saved)
    fields["low"] = Trial(*saved["low"])
    fields["high"] = Trial(*saved["high"]) if saved["high"] else None
    return WolfeSearch(**fields)


def _points(saved: list[dict[str, Any]]) -> dict[str, Any]:
    state: dict[str, Any] = {
        "points": torch.stack([point["point"] for point in saved]),
        "gradients": torch.stack([point["gradient"] for point in saved]),
    }
    for slot, role in enumerate(("iterate", "best", "low")):
        state[role] = slot
        state[f"{role}_loss"] = saved[slot]["objective"]
    return state


def _direction(saved: dict[str, Any]) -> dict[str, Any]:
    unused = torch.zeros_like(saved["direction"])
    return {
        **{key: saved[key] for key in ("direction", "steepest", "kind_of_units")},
        "units": unused if saved["units"] is None else saved["units"],
        "bounds": unused[None] if saved["box"] is None else saved["box"],
        "has_bounds": saved["box"] is not None,
    }


def _matrix(saved: dict[str, Any]) -> dict[str, Any]:
    return {
        **{key: saved[key] for key in ("factor", "last_step", "root_gamma", "pairs")},
        "gradient_in_basis": saved["gradient"],
        "basis": saved["basis"]["rows"],
        "mix": saved["basis"]["mix"],
        "rows": len(saved["basis"]["mix"]),
    }
