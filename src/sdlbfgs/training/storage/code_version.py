"""Computes digests of the code and of the data files that made a run."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.metadata import version
from pathlib import Path

from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.schema import Config

_PACKAGE = Path(__file__).parents[2]


def code_version(config: Config) -> str:
    """Returns a digest of this package and of each `_target_`'s modules, none of which it imports.

    An example is `sdlbfgs 0.1.0+3fa2c1d9, signum 91be03aa`.
    """
    flat = flatten(config.model_dump(mode="json"))
    targets = {str(value) for key, value in flat.items() if key.endswith("._target_")}
    files: dict[str, Path] = {}
    for target in sorted(targets):
        files.update(_modules(target, [*sys.path, *config.code_dirs, str(Path.cwd())]))
    of_targets = [f"{name} {_digest([file])}" for name, file in files.items()]
    return ", ".join([_own_version(), *of_targets])


def files_version(config: Config) -> str | None:
    """Returns a digest of the data files that the config names, such as `files 3fa2c1d9`, or None if it names none."""
    paths = [Path(str(config.dataset[key])) for key in ("path", "test_path") if config.dataset.get(key)]
    files = [path for path in paths if path.is_file()]
    if not files:
        return None
    digests = b"".join(_file_digest(file, file.stat().st_size, file.stat().st_ctime_ns) for file in files)
    return f"files {hashlib.sha256(digests).hexdigest()[:8]}"


@cache
def _file_digest(file: Path, size: int, changed: int) -> bytes:
    """Returns a file's digest. Its size and time of change are only the cache's key, so a sweep reads it once."""
    with suppress(OSError), file.open("rb") as stream:  # the dataset's loader reports an unreadable file
        return hashlib.file_digest(stream, "sha256").digest()
    return b""


@cache
def _own_version() -> str:
    """Returns this package's version with a digest of its source. The report is left out, as it changes no result."""
    files = (file for file in sorted(_PACKAGE.rglob("*.py")) if file.relative_to(_PACKAGE).parts[0] != "report")
    return f"sdlbfgs {version('sdlbfgs')}+{_digest(files)}"


def _modules(dotted_name: str, path: list[str]) -> Iterator[tuple[str, Path]]:
    """Yields the name and the file of each package and module along a dotted name, unless it is one of ours."""
    words = dotted_name.split(".")
    for count, word in enumerate(words, start=1):
        spec = PathFinder.find_spec(word, path) if word != "sdlbfgs" else None
        if spec and spec.origin and spec.has_location:
            yield ".".join(words[:count]), Path(spec.origin)
        if not spec or not spec.submodule_search_locations:
            return
        path = list(spec.submodule_search_locations)


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files if file.is_file())).hexdigest()[:8]
