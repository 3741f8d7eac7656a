"""Reads Parquet through pyarrow. Its values become text, so that one set of rules reads every table."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.dtypes import StringDType
from pyarrow.parquet import ParquetFile

from sdlbfgs.data.limits import check_fits, check_unpacked_size
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.grid import BYTES_A_CELL, CELLS_AT_ONCE
from sdlbfgs.data.readers.streams import open_unpacked
from sdlbfgs.errors import UserError

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(file: Path) -> Cells:
    """Reads the columns of plain values in one file."""
    return _read(file, _binary_columns(file))


def read_parts(folder: Path, parts: list[Path]) -> Cells:
    """Reads one table from its parts, as Spark and Dask write them. A folder named `key=value` is a column."""
    binary = {name for part in parts for name in _binary_columns(part)}
    pieces: list[np.ndarray] = []
    for part in sorted(parts, key=_in_natural_order):
        cells = _read(part, binary)
        text = np.column_stack([cells.text, *_folder_columns(part.relative_to(folder), len(cells.text) - 1)])
        if pieces and text[0].tolist() != pieces[0][0].tolist():
            raise UserError(f"{part} has other columns than the parts before it. Keep one table in {folder}.")
        pieces.append(text[1:] if pieces else text)  # the header is needed once
        check_fits(BYTES_A_CELL * sum(piece.size for piece in pieces), folder)
    text = np.concatenate(pieces)
    return Cells(folder, text, np.arange(len(text)), notes=cells.notes, header=True, decimal="point")


def _in_natural_order(part: Path) -> str:
    """Returns a key that sorts part 2 before part 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(part))


def _folder_columns(part: Path, rows: int) -> Iterator[np.ndarray]:
    """Yields a column, with its header, for each folder named `key=value` on the way to a part."""
    for name in part.parent.parts:
        if "=" in name:
            key, value = name.split("=", 1)
            yield np.array([key] + [unquote(value).replace(NO_VALUE, "")] * rows, dtype=StringDType())


@contextmanager
def _opened(file: Path) -> Iterator[ParquetFile]:
    try:
        with open_unpacked(file) as stream:
            # As dictionaries, so that a long text that many rows repeat is measured before it is copied.
            paths = [column.path for column in ParquetFile(stream).schema]
            table = ParquetFile(stream, read_dictionary=paths)
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            check_unpacked_size(sum(group.total_byte_size for group in groups), file)
            yield table
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error


def _binary_columns(file: Path) -> set[str]:
    """Returns the columns whose bytes are not text. The type cannot tell, as some programs store text as bytes."""
    with _opened(file) as table:
        names = [field.name for field in table.schema_arrow if _holds_bytes(field.type)]
        return {name for name in names if not _is_text(table, name)}


def _holds_bytes(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _holds_bytes(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):  # such as UUID
        return _holds_bytes(kind.storage_type)
    return pa.types.is_fixed_size_binary(kind) or kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def _is_text(table: ParquetFile, name: str) -> bool:
    for batch in table.iter_batches(1000, columns=[name], use_threads=False):
        column = batch.column(0)
        values = column.dictionary if pa.types.is_dictionary(column.type) else column
        try:
            values.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return False
    return True


def _read(file: Path, binary: set[str]) -> Cells:
    with _opened(file) as table:
        return _cells(table, file, binary)


def _cells(table: ParquetFile, file: Path, binary: set[str]) -> Cells:
    schema = table.schema_arrow
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    plain = [field.name for field in schema if field.name not in index and not pa.types.is_nested(field.type)]
    names = [name for name in plain if name not in binary]
    if not names:
        raise UserError(f"{file} has no column of plain values. Save one number or word in each cell.")
    size = BYTES_A_CELL * table.metadata.num_rows * len(names)
    check_unpacked_size(size, file)
    pieces = [np.array([names], dtype=StringDType())]
    for batch in table.iter_batches(max(CELLS_AT_ONCE // len(names), 1000), columns=names, use_threads=False):
        size += sum(map(_repeated_bytes, batch.columns))
        check_unpacked_size(size, file)
        pieces.append(np.strings.strip(np.column_stack([_as_text(column) for column in batch.columns])))
    text = np.concatenate(pieces)
    left_out = {
        "pandas' index or as lists": [name for name in schema.names if name not in plain],
        "UUIDs or other bytes": [name for name in plain if name in binary],
    }
    notes = [f"left out {', '.join(map(repr, each[:10]))}, as {reason}" for reason, each in left_out.items() if each]
    return Cells(file, text, np.arange(len(text)), notes=notes, header=True, decimal="point")


def _repeated_bytes(column: Any) -> int:
    """Returns the size that a dictionary's texts will have once each row holds its own copy."""
    if not pa.types.is_dictionary(column.type):
        return 0
    return pc.sum(pc.binary_length(column.dictionary.cast(pa.string())).take(column.indices)).as_py() or 0


def _as_text(column: Any) -> np.ndarray:
    text = column.cast(pa.string()).fill_null("")
    if pa.types.is_boolean(column.type):
        text = pc.utf8_capitalize(text)  # as pandas spells it
    return text.to_numpy(zero_copy_only=False).astype(StringDType())
