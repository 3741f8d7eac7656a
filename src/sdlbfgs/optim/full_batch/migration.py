"""A solver's state of format 1, which was nested, and had None for what was not in use."""

from typing import Any

import torch

from sdlbfgs.optim.full_batch.convergence import REASONS
from sdlbfgs.optim.search.wolfe import Trial, WolfeSearch


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    course, checks, search = saved["course"], saved["checks"], saved["search"]
    matrix, unused = course["matrix"], torch.zeros_like(course["direction"])
    if search:
        search = WolfeSearch(
            **search | {"low": Trial(*search["low"]), "high": search["high"] and Trial(*search["high"])}
        )
    return {
        **{key: saved[key] for key in ("low_is_bent", "usual", "iterations", "negative_curvature")},
        **{f"progress_{key}": value for key, value in saved["progress"].items()},
        "progress_reason": REASONS.index(saved["progress"]["reason"]),
        **WolfeSearch.as_numbers(search),
        "points": torch.stack([check["point"] for check in checks]),
        "gradients": torch.stack([check["gradient"] for check in checks]),
        **{name: number for number, name in enumerate(("iterate", "best", "low"))},
        **{f"{name}_loss": check["objective"] for name, check in zip(("iterate", "best", "low"), checks, strict=True)},
        **{key: course[key] for key in ("direction", "steepest", "kind_of_units")},
        "units": unused if course["units"] is None else course["units"],
        "bounds": unused[None] if course["box"] is None else course["box"],
        "has_bounds": course["box"] is not None,
        **{key: matrix[key] for key in ("factor", "last_step", "root_gamma", "pairs")},
        "gradient_in_basis": matrix["gradient"],
        "basis": matrix["basis"]["rows"],
        "mix": matrix["basis"]["mix"],
        "rows": len(matrix["basis"]["mix"]),
    }
