"""Computes a checksum of all the examples that the user's datasets hold, or name as files, without iterating them."""

import os
import sys
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch.utils.data import DataLoader, Dataset

from sdlbfgs.origins import has_users_class

MOST_BYTES = 2**28  # of one array or of all the files. More are sampled, so that no run waits long for its checksum.
MOST_FILES = 1000
_PLAIN = (str, bytes, int, float)


def checksum_of_contents(value: Any) -> int:
    """Returns a CRC-32 of the arrays, tables, lists and files that can be reached from the value.

    A lone number or word among an object's attributes is left out, since it may be a counter or a time.
    """
    checksum = 0
    names: list[Any] = []
    for part in _parts(value, {}, names):
        checksum = zlib.crc32(part, checksum)
    files = [name for name in _spaced(names, MOST_FILES) if os.path.isfile(name)]  # noqa: PTH113 (it takes any text)
    for file in files:
        with suppress(OSError), open(file, "rb") as stream:  # noqa: PTH123
            start = stream.read(MOST_BYTES // len(files))
            checksum = zlib.crc32(start + str(os.fstat(stream.fileno()).st_size).encode(), checksum)
    return checksum


def _parts(value: Any, seen: dict[int, Any], names: list[Any]) -> Iterator[Any]:
    """Yields the bytes of each array or list, and adds to `names` whatever may be the name of a file."""
    if isinstance(value, str | os.PathLike):
        names.append(value)
    if isinstance(value, _PLAIN) or id(value) in seen:
        return
    seen[id(value)] = value
    pandas = sys.modules.get("pandas")
    children: Any = ()
    if isinstance(value, torch.Tensor) and not (value.is_meta or torch.nn.parameter.is_lazy(value)):
        children = (value.values() if value.is_sparse_csr else value._values(),) if _is_sparse(value) else ()
        if not children:
            sample = _spaced(value.detach().reshape(-1), MOST_BYTES // value.element_size())
            yield sample.contiguous().cpu().view(torch.uint8).numpy().data if len(sample) else b""
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield _spaced(value.reshape(-1), MOST_BYTES // max(value.itemsize, 1)).tobytes()
    elif isinstance(value, np.ndarray):
        children = (value.ravel().tolist(),)
    elif scipy.sparse.issparse(value):
        matrix = value.tocsr()
        children = matrix.data, matrix.indices, matrix.indptr
    elif pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        children = [column.to_numpy() for _, column in pandas.DataFrame(value).items()]
    elif isinstance(value, list | tuple):
        children = _spaced(value, MOST_BYTES // 1024)
        yield repr([each for each in children if isinstance(each, _PLAIN)]).encode(errors="replace")
    elif isinstance(value, Mapping):
        children = (list(value.values()),)
    elif isinstance(value, DataLoader):
        children = (value.dataset,)
    elif isinstance(value, Dataset) or (has_users_class(value) and not isinstance(value, type)):
        children = list(getattr(value, "__dict__", {}).values())
    for child in children:
        yield from _parts(child, seen, names)


def _is_sparse(tensor: torch.Tensor) -> bool:
    return tensor.is_sparse or tensor.is_sparse_csr


def _spaced(items: Any, most: int) -> Any:
    """Returns at most so many of the items, at even distances."""
    return items[:: -(-len(items) // most) or 1]
