"""Computes a digest of a class or a function that has no file of its own, from its code and from all that it uses."""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from sdlbfgs.data.contents import checksum_of_contents
from sdlbfgs.origins import has_users_class

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, PurePath)
_NOT_OF_THE_CODE = ("__dict__", "__weakref__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")


def importable_name(value: Any) -> str | None:
    """Returns the dotted name by which any process would import this very object, if there is one."""
    module = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", "")
    has_file = module != "__main__" and getattr(sys.modules.get(module or ""), "__spec__", None) is not None
    return f"{module}.{name}" if has_file and getattr(sys.modules[module or ""], name, None) is value else None


class LiveCode:
    """Walks through an object's code, and through the global and enclosed values that the code names.

    The digest is the same in a new session, and in another cell, as long as all of those are.
    """

    def __init__(self, root: Any) -> None:
        self.modules: set[str] = set()
        self._seen: dict[int, Any] = {}
        self.digest = hashlib.sha256("\0".join(self._words(root)).encode(errors="replace")).hexdigest()[:8]

    def _words(self, value: Any) -> Iterator[str]:
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, set | frozenset):
            yield from sorted("".join(self._words(each)) for each in value)
        elif isinstance(value, ModuleType) or importable_name(value):
            name = importable_name(value) or value.__name__
            self.modules.add(name)
            yield name
        elif isinstance(value, tuple) or id(value) not in self._seen:
            self._seen[id(value)] = value
            for part in self._parts(value):
                yield from self._words(part)

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return [len(value), *value]
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, CodeType):
            self.modules.update(each.argval for each in dis.get_instructions(value) if each.opname == "IMPORT_NAME")
            return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
        if isinstance(value, FunctionType):
            named = [value.__globals__[name] for name in _global_names(value.__code__) if name in value.__globals__]
            enclosed = inspect.getclosurevars(value).nonlocals if _is_complete(value) else {}
            return [value.__code__, value.__defaults__, value.__kwdefaults__, named, enclosed]
        if isinstance(value, type):
            members = {name: each for name, each in vars(value).items() if name not in _NOT_OF_THE_CODE}
            return [value.__name__, value.__bases__, members]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod | property | cached_property):
            return [getattr(value, name, None) for name in ("__func__", "fget", "func")]
        attributes = getattr(value, "__dict__", {})
        settings = {name: each for name, each in attributes.items() if has_users_class(value) or type(each) in _PLAIN}
        return [type(value), settings, attributes.get("__wrapped__"), checksum_of_contents(value)]


def _global_names(code: CodeType) -> list[str]:
    """Returns the global names that the code reads, or that a function inside it does."""
    own = [each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    return own + [name for each in code.co_consts if isinstance(each, CodeType) for name in _global_names(each)]


def _is_complete(function: FunctionType) -> bool:
    """Tells whether all the enclosed variables have values by now."""
    return all(cell != type(cell)() for cell in function.__closure__ or ())
