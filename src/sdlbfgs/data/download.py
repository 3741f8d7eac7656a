"""Finds a data file, or downloads, checks and caches it."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

from sdlbfgs.errors import UserError

Contents = TypeVar("Contents")
TIMEOUT_SECONDS = 30


def data_path(data_dir: str | None) -> Path:
    """Returns the folder for data: `data_dir`, or else `SDLBFGS_DATA`, or else the user's cache."""
    return Path(data_dir or os.environ.get("SDLBFGS_DATA") or user_cache_path("sdlbfgs")).expanduser()


def fetch(file: Path, url: str, read: Callable[[Path], Contents]) -> Contents:
    """Returns what `read` makes of a file, which is downloaded if it is missing.

    `read` must check the file too, since a download is kept only if it passes.
    """
    if file.exists():
        try:
            return read(file)
        except UserError as error:
            raise UserError(f"{error} Delete it to download it again, or replace it with {url}") from error

    import pooch

    pooch.get_logger().setLevel("ERROR")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            print(f"Downloading {url}", flush=True)
            downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
            download = Path(pooch.retrieve(url, None, file.name, folder, downloader=downloader))
            contents = read(download)
            download.replace(file)
            return contents
    except (OSError, UserError) as error:
        cause = "it is not the expected file" if isinstance(error, UserError) else _cause(error)
        raise UserError(
            f"Could not download {url} ({cause}). Put {file.name} into {file.parent}, or set data_dir to where it is."
        ) from error


def _cause(error: OSError) -> str:
    response = getattr(error, "response", None)
    if response is not None:
        return f"HTTP {response.status_code}"
    return error.strerror or "no connection"
