"""Gives a `_target_` to a class or a function that cannot be imported, such as one that a notebook defines."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Given(NamedTuple):
    """Holds an object of the caller's, with what tells whether its code has changed."""

    target: Callable[..., Any]
    digest: str
    modules: list[str]  # the importable ones that its code uses


# Under names such as `sdlbfgs.given.model_Mine`. They travel with each job, to whatever process runs it.
OBJECTS: dict[str, Given] = {}


def find(target: str) -> Given | None:
    return OBJECTS.get(target)


def named_in(text: str) -> dict[str, Given]:
    """Returns the objects whose names a command or a config has."""
    return {name: each for name, each in OBJECTS.items() if name in text}


def short_name(target: str) -> str:
    """Returns the name that the user knows a `_target_` by."""
    return target.partition("_")[2] if target.startswith(f"{__name__}.") else target


def __getattr__(name: str) -> Any:
    if found := find(f"{__name__}.{name}"):
        return found.target
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
