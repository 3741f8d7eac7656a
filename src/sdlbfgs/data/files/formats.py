"""Tells a file's format from its contents, and reads it."""

import re
import zipfile
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from sdlbfgs.data.files.variables import as_matrix
from sdlbfgs.data.readers.arff import is_arff, read_arff
from sdlbfgs.data.readers.cells import Cells
from sdlbfgs.data.readers.contents import Hints, Matrix
from sdlbfgs.data.readers.decoding import checked_encoding, open_text
from sdlbfgs.data.readers.delimited import read_delimited
from sdlbfgs.data.readers.idx import is_idx, parse_idx
from sdlbfgs.data.readers.json_lines import is_json_lines, read_json_lines
from sdlbfgs.data.readers.libsvm import is_libsvm, read_libsvm
from sdlbfgs.data.readers.matlab import read_variables
from sdlbfgs.data.readers.npz import read_arrays
from sdlbfgs.data.readers.parquet import read_parquet
from sdlbfgs.data.readers.streams import blocks, open_bytes, open_unpacked, unknown_format
from sdlbfgs.errors import UserError

_OTHER_DOCUMENTS = ("{", "[", "<", "%PDF")  # how JSON, XML and PDF begin
_CELL_IN_BRACKETS = re.compile(r".\w+\]|\[[^\[\]{]*\]\s*[,;|\t ]\s*[^\[\s]")


def read_file(file: Path, hints: Hints, dtype: np.dtype, needs_labels: bool = True) -> Cells | Matrix:
    """Returns a table as cells of text, and any other file as a matrix."""
    parts = _parquet_parts(file) if file.is_dir() else []
    if parts:
        return read_parquet(file, parts)
    if file.exists() and not file.is_file():
        raise UserError(f"{file} is a folder or a pipe. Name a file, or a folder of Parquet parts.")
    with open_bytes(file) as stream:
        head = stream.read(16)
    if head.startswith(b"MATLAB ") and b"MAT-" in head:
        return as_matrix(file, read_variables(file), hints.label, needs_labels)
    if head.startswith(b"PAR1\x15"):
        return read_parquet(file, [file])
    if head.startswith(b"\xd0\xcf\x11\xe0") or (head.startswith(b"PK\x03\x04") and _is_workbook(file)):
        return _read_workbook(file)
    if head.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        return as_matrix(file, read_arrays(file), hints.label, needs_labels)
    if is_idx(head):
        return _read_idx(file, hints.label, needs_labels)
    return _read_text(file, hints, dtype, needs_labels)


def _parquet_parts(folder: Path) -> list[Path]:
    """Returns the Parquet files in a folder, without the markers and checksums that lie beside them."""
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(("_", "."))]
    below = [part for entry in entries if entry.is_dir() and "=" in entry.name for part in _parquet_parts(entry)]
    return below + [entry for entry in entries if entry.is_file() and entry.suffix in (".parquet", ".parq", ".pq")]


def _is_workbook(file: Path) -> bool:
    with open_unpacked(file) as stream, suppress(Exception):  # a damaged archive is named by the reader of arrays
        return "xl/workbook.xml" in zipfile.ZipFile(stream).namelist()
    return False


def _read_workbook(file: Path) -> Cells:
    try:
        from sdlbfgs.data.readers.workbook import read_workbook
    except ImportError as error:
        raise UserError(f"{file} needs {error.name}. Run pip install 'sdlbfgs[tables]', or save it as CSV.") from error
    return read_workbook(file)


def _read_text(file: Path, hints: Hints, dtype: np.dtype, needs_labels: bool) -> Cells | Matrix:
    encoding = checked_encoding(file, hints.encoding)
    with open_text(file, encoding) as stream:
        with_content = (line for line in stream if line.partition("#")[0].strip())
        sample = [line[:10_000] for line in islice(with_content, 1000)]
    if not sample:
        raise UserError(f"{file} is empty. Give a file with one example a row.")
    if is_json_lines(sample):
        return read_json_lines(file, encoding)
    if sample[0].lstrip().lower().startswith(_OTHER_DOCUMENTS) and not _CELL_IN_BRACKETS.match(sample[0]):
        raise unknown_format(file)
    if is_arff(sample):
        return read_arff(file, encoding)
    if is_libsvm(sample):
        return read_libsvm(file, encoding, dtype, hints.first_index, needs_labels)
    return read_delimited(file, encoding)


def _read_idx(file: Path, label: str | None, needs_labels: bool) -> Matrix:
    """Reads IDX, whose labels are in a file of their own: the one named, or the one beside it, as in MNIST."""
    labels = Path(label).expanduser() if label else _labels_beside(file)
    if labels and not labels.exists():
        labels = file.parent / labels
    if labels is None and needs_labels:
        raise UserError(f"{file} is an IDX file with no labels beside it. Name their file with dataset.label=FILE.")
    files = {"X": file} | ({"y": labels} if labels else {})
    arrays = {name: parse_idx(b"".join(blocks(each)), each) for name, each in files.items()}
    matrix = as_matrix(file, arrays, None, needs_labels)
    matrix.label_source = str(labels)
    return matrix


def _labels_beside(images: Path) -> Path | None:
    name = images.name.replace("images", "labels").replace("idx3", "idx1").replace("idx2", "idx1")
    if name == images.name:
        return None
    packings = (".gz", ".bz2", ".xz")
    stem = name.removesuffix(images.suffix) if images.suffix in packings else name
    candidates = (images.with_name(stem + packing) for packing in ("", *packings))
    return next((each for each in candidates if each.exists()), None)
