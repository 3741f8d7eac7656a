"""The user's plain module is trained inside one of ours, and its weights are saved under its own names."""

from typing import Any

_PREFIX = "module."  # the attribute of `CustomModel` and `Pinn` that holds it
Weights = dict[str, Any]


def split_off_wrapper(weights: Weights) -> tuple[Weights, Weights]:
    """Returns the user's module's weights under its own names, and the others, such as those of a loss."""
    own = {name.removeprefix(_PREFIX): value for name, value in weights.items() if name.startswith(_PREFIX)}
    return own, {name: value for name, value in weights.items() if not name.startswith(_PREFIX)}


def with_wrapper(own: Weights, others: Weights) -> Weights:
    return {_PREFIX + name: value for name, value in own.items()} | others
