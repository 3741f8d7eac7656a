"""Reads an engine's state of format 1, which was nested, and had only the pairs that were in use."""

from typing import Any

import torch


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns the engine's vectors and numbers in one flat dictionary."""
    hessian = saved["hessian"]
    state = {"has_snapshot": True} | saved | saved["estimator"] | hessian | hessian.get("history", {})
    if "pairs" in state:
        state["steps"], state["changes"] = torch.unbind(state["pairs"])
    return state
