"""Tells the user's own code from that of libraries."""

import sys
from typing import Any


def is_library(name: Any) -> bool:
    """Tells whether this names a Python module of the standard library or of an installed package."""
    if not isinstance(name, str) or name == "__main__":
        return False
    package = name.partition(".")[0]
    if package in ("sdlbfgs", "torch") or package in sys.stdlib_module_names:
        return True
    return is_installed(getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or "")


def is_installed(file: str) -> bool:
    return "site-packages" in file or "dist-packages" in file


def has_users_class(value: Any) -> bool:
    return not is_library(type(value).__module__)
