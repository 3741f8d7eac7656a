"""NumPy's .npz and .npy, and the .npz of `scipy.sparse.save_npz`. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sdlbfgs.data.readers.streams import check_unpacked_size, unknown_format
from sdlbfgs.errors import UserError

_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}


def read_arrays(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            if stream.read(2) != b"PK":
                return {"X": np.load(file, allow_pickle=False)}
        with zipfile.ZipFile(file) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):  # a document, or a zipped folder
                raise unknown_format(file)
            check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), file)
        with np.load(file, allow_pickle=False) as contents:
            if not {"format", "shape", "data"} <= set(contents):
                return dict(contents)
            return {"X": scipy.sparse.load_npz(file)} | {name: contents[name] for name in set(contents) - _SPARSE_PARTS}
    except UserError:
        raise
    except Exception as error:  # of many kinds, by where the damage is
        if "allow_pickle" in str(error):
            raise UserError(
                f"{file} holds pickled objects, which could run code. Save arrays of numbers or of str, as with "
                "labels.astype(str)."
            ) from error
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error
