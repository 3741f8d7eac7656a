"""Checks of arguments and of saved state, with messages that name the remedy."""

import math
from numbers import Real
from typing import Any

from torch import Tensor


def check_not_negative(name: str, value: Any) -> None:
    if not isinstance(value, Real | Tensor) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}.")


def check_count(name: str, value: Any) -> None:
    """A float that is whole, as 1e4 is, counts too."""
    if not isinstance(value, Real) or not 1 <= float(value) < math.inf or value % 1:
        raise ValueError(f"{name} must be a whole number, 1 or more; got {value!r}.")


def check_version(state: dict[str, Any], newest: int) -> None:
    if state.get("format_version", 0) > newest:
        raise ValueError(f"The state has format version {state['format_version']}. Upgrade sdlbfgs to load it.")


def check_origin(state: dict[str, Any], method: str, newest: int) -> None:
    check_version(state, newest)
    if (origin := state.get("method", "another optimizer")) != method:
        raise ValueError(f"The state is from {origin}, and this is {method}. Load it into the same class.")
