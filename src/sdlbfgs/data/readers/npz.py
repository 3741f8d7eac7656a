"""Reads NumPy's .npz and .npy, and the .npz of `scipy.sparse.save_npz`. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.streams import open_unpacked, unknown_format
from sdlbfgs.errors import UserError

_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}


def read_arrays(file: Path) -> dict[str, Any]:
    """Returns a file's arrays by their names. One that has no name is called X."""
    try:
        with open_unpacked(file) as stream:
            return _arrays(stream, file)
    except UserError:
        raise
    except Exception as error:  # of many kinds, by where the damage is
        if "allow_pickle" in str(error):
            raise UserError(
                f"{file} holds pickled objects, which could run code. Save arrays of numbers or of str, as with "
                "labels.astype(str)."
            ) from error
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error


def _arrays(stream: IO[bytes], file: Path) -> dict[str, Any]:
    if stream.read(2) == b"PK":
        entries = zipfile.ZipFile(stream).infolist()
        if not all(entry.filename.endswith(".npy") for entry in entries):  # it is another kind of zip archive
            raise unknown_format(file)
        check_unpacked_size(sum(entry.file_size for entry in entries), file)
    stream.seek(0)
    contents = np.load(stream, allow_pickle=False)
    if isinstance(contents, np.ndarray):
        return {"X": contents}
    if not {"format", "shape", "data"} <= set(contents):
        return dict(contents)
    others = {name: contents[name] for name in set(contents) - _SPARSE_PARTS}
    stream.seek(0)
    return {"X": scipy.sparse.load_npz(stream)} | others
