"""Computes digests of the code and of the data files that made a run."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any, NamedTuple

from sdlbfgs import given
from sdlbfgs.origins import is_installed
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.schema import Config

_PACKAGE = Path(__file__).parents[2]
# Each imported file as it was first seen, beside its module's spec, which a reload replaces.
_IMPORTED: dict[Path, tuple[Any, bytes]] = {}


class _Module(NamedTuple):
    name: str
    file: Path


def code_version(config: Config) -> str:
    """Returns a digest of this package, of each `_target_`'s modules and of those that they import. It imports none.

    An example is `sdlbfgs 0.1.0+3fa2c1d9, signum 91be03aa, layers 0c44e1f2, torch 5be0a1c7`.
    """
    flat = flatten(config.model_dump(mode="json"))
    targets = sorted({str(value) for key, value in flat.items() if key.endswith("._target_") or key == "model.loss"})
    path = [*sys.path, *config.code_dirs, str(Path.cwd())]
    parts = {}
    names = []
    for target in targets:
        if found := given.find(target):
            parts[target] = found.digest
        names += found.modules if found else [target]
    seen = set()
    for name in names:  # which grows by what each module imports
        for module in _modules(name, path) if name not in seen else ():
            source = _source(module)
            if not is_installed(str(module.file)):
                parts[module.name] = _digest([source])
                names += _imports(module, source)
            elif name in targets or "." not in module.name:
                parts[module.name] = _digest([source, _release_of(module.name.partition(".")[0]).encode()])
        seen.add(name)
    return ", ".join([own_version(), *(f"{name} {digest}" for name, digest in sorted(parts.items()))])


def imports_package(config: Config, package: str) -> bool:
    """Tells whether the user's code has a statement that imports this package."""
    return any(part.partition(" ")[0] == package for part in code_version(config).split(", "))


def files_version(config: Config) -> str | None:
    """Returns a digest of the data files that the config names, such as `files 3fa2c1d9`, or None if it names none."""
    if config.is_on_text and config.dataset["name"] == "source":
        return _library_version()
    paths = [Path(str(config.dataset[key])) for key in ("path", "test_path") if config.dataset.get(key)]
    files = [path for path in paths if path.is_file()]
    if not files:
        return None
    digests = b"".join(_file_digest(file, file.stat().st_size, file.stat().st_ctime_ns) for file in files)
    return f"files {_digest([digests])}"


@cache
def _library_version() -> str:
    from sdlbfgs.data.source import standard_library

    return f"files {_digest([standard_library()])}"


@cache
def _file_digest(file: Path, size: int, changed: int) -> bytes:
    """Returns a file's digest. Its size and time of change are only the cache's key, so a sweep reads it once."""
    with suppress(OSError), file.open("rb") as stream:  # the dataset's loader reports an unreadable file
        return hashlib.file_digest(stream, "sha256").digest()
    return b""


@cache
def own_version() -> str:
    """Returns this package's version with a digest of its source. The report is left out, as it changes no result."""
    files = (file for file in sorted(_PACKAGE.rglob("*.py")) if file.relative_to(_PACKAGE).parts[0] != "report")
    return f"sdlbfgs {version('sdlbfgs')}+{_digest(file.read_bytes() for file in files)}"


@cache
def _release_of(package: str) -> str:
    """Returns an installed package's version, or nothing if it is distributed under another name."""
    with suppress(PackageNotFoundError):
        return version(package)
    return ""


def _modules(dotted_name: str, path: list[str]) -> Iterator[_Module]:
    """Yields each package and module along a dotted name, unless it is ours or Python's."""
    words = dotted_name.split(".")
    if words[0] == "__main__" and (script := getattr(sys.modules["__main__"], "__file__", None)):
        yield _Module("__main__", Path(script))
    if words[0] in ("__main__", "sdlbfgs") or words[0] in sys.stdlib_module_names:
        return
    for count, word in enumerate(words, start=1):
        name = ".".join(words[:count])
        spec = None
        with suppress(ValueError):  # a module that was made by hand has none
            spec = (count == 1 and find_spec(word)) or PathFinder.find_spec(word, path)
        if spec and spec.origin and spec.has_location:
            yield _Module(name, Path(spec.origin))
        if not spec or not spec.submodule_search_locations:
            return
        path = list(spec.submodule_search_locations)


def _source(module: _Module) -> bytes:
    """Returns the code that a run would use. A file that was edited after its import has no effect until a reload."""
    source = b""
    with suppress(OSError):
        source = module.file.read_bytes()
    if module.name not in sys.modules:
        return source
    spec = sys.modules[module.name].__spec__
    if module.file not in _IMPORTED or _IMPORTED[module.file][0] is not spec:
        _IMPORTED[module.file] = spec, source
    return _IMPORTED[module.file][1]


@cache
def _imports(module: _Module, source: bytes) -> list[str]:
    """Returns the dotted names that the module's import statements give, those inside its functions too."""
    package = module.name if module.file.stem == "__init__" else module.name.rpartition(".")[0]
    names = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    names += [f"{base}.{alias.name}" for alias in node.names]
    return names


def _digest(sources: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:8]
