"""Finds which of Lightning's two packages the user's code comes from."""

from importlib import import_module
from types import ModuleType
from typing import Any


def lightning_of(value: Any) -> ModuleType:
    """Returns `lightning.pytorch` for a module or data module from there, and else `pytorch_lightning`."""
    is_from_there = any(kind.__module__.startswith("lightning.") for kind in type(value).__mro__)
    return import_module("lightning.pytorch" if is_from_there else "pytorch_lightning")


def misconfiguration_of(lightning: ModuleType) -> type[Exception]:
    """Returns the exception by which this package of Lightning refuses what it is given."""
    return import_module(f"{lightning.__name__}.utilities.exceptions").MisconfigurationException
