"""Gets the loaders from a `LightningDataModule`, and tells which of Lightning's methods the user has written."""

import getpass
import tempfile
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock

from sdlbfgs.errors import UserError
from sdlbfgs.traces import untouched

_LIBRARIES = ("torch.", "sdlbfgs.")
_LOADERS = ("train_dataloader", "val_dataloader", "test_dataloader")


def own_methods(value: Any) -> list[str]:
    """Returns the names of Lightning's methods that the user's class replaces, under either of Lightning's names."""
    theirs = [kind for kind in type(value).__mro__ if kind.__module__.startswith(("pytorch_lightning.", "lightning."))]
    own = [kind for kind in type(value).__mro__ if kind not in theirs and not kind.__module__.startswith(_LIBRARIES)]
    names = [name for kind in own for name, member in vars(kind).items() if callable(member) and name[0] != "_"]
    return [name for name in dict.fromkeys(names) if any(name in vars(kind) for kind in theirs)]


def is_data_module(value: Any) -> bool:
    """Tells whether a value gives loaders as a `LightningDataModule` does."""
    return hasattr(value, "train_dataloader")


def loaders_of(module: Any, only_looks: bool) -> dict[str, Any]:
    """Sets up a data module for training, and returns what it gives for each part that it has.

    With `only_looks`, Lightning will ask for the loaders again, and must find the module as it would have.
    """
    methods = [*own_methods(module), *vars(module)]
    if "train_dataloader" not in methods:
        raise UserError(f"{type(module).__name__} has no train_dataloader. Give it one.")
    with FileLock(Path(tempfile.gettempdir()) / f"sdlbfgs-{getpass.getuser()}.lock"):  # ranks download in turn
        module.prepare_data()
    module.setup("fit")
    parts = {}
    with untouched(module) if only_looks else nullcontext():
        for name in filter(methods.__contains__, _LOADERS):
            if name == "test_dataloader":
                module.setup("test")
            given = getattr(module, name)()
            is_left_out = name != "train_dataloader" and (given is None or (isinstance(given, list) and not given))
            if is_left_out:
                continue
            if not isinstance(given, Iterable):
                raise UserError(f"{name} gave a {type(given).__name__}. It must give a DataLoader, or several.")
            parts[name.removesuffix("_dataloader")] = given
    return parts
