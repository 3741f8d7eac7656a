"""Checks arguments and saved state, and refuses bad ones with a message that names the remedy."""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from numbers import Real
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

LAZY = [-1]  # stands for the shape of a parameter that has none yet


def check_not_negative(name: str, value: Any) -> None:
    if not isinstance(value, Real | Tensor) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}.")


def check_count(name: str, value: Any) -> None:
    """Raises unless the value is a whole number, 1 or more. A whole float, such as 1e4, passes."""
    if not isinstance(value, Real) or not 1 <= float(value) < math.inf or value % 1:
        raise ValueError(f"{name} must be a whole number, 1 or more; got {value!r}.")


def check_betas(betas: Any) -> None:
    if not isinstance(betas, Sequence) or len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
        raise ValueError(f"betas must be two numbers, each at least 0 and less than 1; got {betas!r}.")


def refuse_maximize(group: dict[str, Any]) -> None:
    if group.get("maximize"):
        raise ValueError("A group cannot have maximize=True. Negate the loss instead.")


def check_version(state: dict[str, Any], newest: int) -> None:
    if state.get("format_version", 0) > newest:
        raise ValueError(f"The state has format version {state['format_version']}. Upgrade sdlbfgs to load it.")


def check_origin(state: dict[str, Any], method: str, newest: int) -> None:
    """Raises unless the state was saved by the class `method`, in a format no later than `newest`."""
    check_version(state, newest)
    origin = state.get("method", "another optimizer")
    if origin != method:
        raise ValueError(f"The state is from {origin}, and this is {method}. Load it into the same class.")


def named_shapes(groups: list[dict[str, Any]], frozen_too: bool) -> Iterator[tuple[str, list[int]]]:
    """Yields each parameter's name, as a message would give it, and its shape."""
    for number, group in enumerate(groups):
        names = group.get("param_names") or (f"{k} of group {number}" for k in range(len(group["params"])))
        for name, tensor in zip(names, group["params"], strict=True):
            if tensor.requires_grad or frozen_too:
                yield f"parameter {name}", LAZY if is_lazy(tensor) else list(tensor.shape)


def check_shapes(own: Iterator[tuple[str, list[int]]], saved: list[list[int]]) -> None:
    """Raises at the first parameter whose shape differs from the saved one. A lazy parameter fits any shape."""
    for (name, shape), saved_shape in zip_longest(own, saved, fillvalue=(None, None)):
        if name is None or (shape != saved_shape and LAZY not in (shape, saved_shape)):
            fault = f"{name} has shape {shape}" if name else "this model has fewer trainable parameters"
            had = f"shape {saved_shape}" if isinstance(saved_shape, list) else "no such parameter"
            raise ValueError(
                f"The state is from another model: {fault}, and the state has {had} there. "
                "Build the model as it was saved, with the same parameters frozen."
            )
