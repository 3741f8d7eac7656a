"""Which code and which data files made a run. The code is this package's, and that of each `_target_`."""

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
    """Such as `sdlbfgs 0.1.0+3fa2c1d9, signum 91be03aa`. It imports nothing."""
    keys = flatten(config.model_dump(mode="json"))
    files: dict[str, Path] = {}
    for name in sorted({str(value) for key, value in keys.items() if key.endswith("._target_")}):
        files |= dict(_modules(name, [*sys.path, *config.code_dirs, str(Path.cwd())]))
    return ", ".join([_own_version(), *(f"{name} {_digest([file])}" for name, file in files.items())])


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
    """Reads a file once for all the jobs of a sweep, unless its size or the time of its last change differs."""
    with suppress(OSError), file.open("rb") as stream:  # reading the data says what is wrong with the file
        return hashlib.file_digest(stream, "sha256").digest()
    return b""


@cache
def _own_version() -> str:
    """The report is left out, since it changes no result."""
    files = (file for file in sorted(_PACKAGE.rglob("*.py")) if file.relative_to(_PACKAGE).parts[0] != "report")
    return f"sdlbfgs {version('sdlbfgs')}+{_digest(files)}"


def _modules(dotted_name: str, path: list[str]) -> Iterator[tuple[str, Path]]:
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
