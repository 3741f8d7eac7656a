"""Tells Hydra's plugin which folder of the user's comes before the built-in configs, while a command runs."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from sdlbfgs.errors import UserError

LEADING: ContextVar[Path | None] = ContextVar("leading", default=None)


@contextmanager
def users_configs_first(arguments: list[str], built_in: Path) -> Iterator[None]:
    token = LEADING.set(_folder_to_lead(arguments, built_in))
    try:
        yield
    finally:
        LEADING.reset(token)


def _folder_to_lead(arguments: list[str], built_in: Path) -> Path | None:
    """Returns the command's --config-dir, if it has a file that a built-in one would hide."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path, nargs="?")
    folder = parser.parse_known_args(arguments)[0].config_dir
    files = folder.glob("*/*.yaml") if folder else ()
    hidden = [file for file in files if (built_in / file.relative_to(folder)).exists()]
    if not hidden or not (folder / "config.yaml").exists():
        return folder.resolve() if hidden else None
    for file in hidden:  # the folder cannot lead, since its config.yaml would take the place of ours
        if any(re.fullmatch(rf"{file.parent.name}=(.*,)?{file.stem}(,.*)?", word) for word in arguments):
            raise UserError(f"{file} has a built-in name. Rename it, or move config.yaml out of {folder}.")
    return None
