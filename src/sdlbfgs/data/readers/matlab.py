"""Reads MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.streams import open_unpacked
from sdlbfgs.errors import UserError


def read_variables(file: Path) -> dict[str, Any]:
    """Returns a file's arrays by their names."""
    try:
        with open_unpacked(file) as stream:
            is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
            return _read_hdf5(stream, file) if is_hdf5 else _read_classic(stream, file)
    except UserError:
        raise
    except Exception as error:  # both libraries raise many kinds on a damaged file
        raise UserError(f"{file} is damaged or truncated, or is not a MATLAB file. Copy or save it again.") from error


def _read_classic(stream: IO[bytes], file: Path) -> dict[str, Any]:
    check_fits(sum(8 * math.prod(shape) for _, shape, kind in scipy.io.whosmat(stream) if kind == "double"), file)
    return {name: value for name, value in scipy.io.loadmat(stream).items() if not name.startswith("__")}


def _read_hdf5(stream: IO[bytes], file: Path) -> dict[str, Any]:
    import h5py

    def array(item: Any) -> np.ndarray:
        if item.external or item.is_virtual:
            raise UserError(f"{file} points to data in other files. Save it again from MATLAB.")
        check_fits(item.nbytes, file)
        return item[()]

    def children(group: Any) -> dict[str, Any]:
        """Returns a group's items, without those that link to another place or file."""
        return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}

    def variable(item: Any) -> Any:
        """Returns an item as an array. MATLAB stores columns first, so it is transposed."""
        if "MATLAB_sparse" in item.attrs:
            parts = {name: array(part).ravel() for name, part in children(item).items()}
            shape = int(item.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
            return scipy.sparse.csc_matrix((parts.get("data", []), parts.get("ir", []), parts["jc"]), shape)
        kind = item.attrs.get("MATLAB_class", b"")
        if kind in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array(item).T])
        if kind in (b"cell", "cell"):
            cells = [contents[reference] for reference in array(item).ravel()]
            return np.array(["".join(map(chr, array(cell).ravel())) for cell in cells if _is_text(cell)])
        return array(item).T

    with h5py.File(stream, "r") as contents:
        items = {name: item for name, item in children(contents).items() if not name.startswith("#")}
        return {
            name: variable(item)
            for name, item in items.items()
            if isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs
        }


def _is_text(cell: Any) -> bool:
    return cell.attrs.get("MATLAB_class") in (b"char", "char")
