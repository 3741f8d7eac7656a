"""Parquet, through pyarrow. Its values become text, so that one set of rules reads every table."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.dtypes import StringDType
from pyarrow.parquet import ParquetFile

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.grid import BYTES_A_CELL, CELLS_AT_ONCE
from sdlbfgs.data.readers.streams import check_unpacked_size, open_unpacked
from sdlbfgs.errors import UserError

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(file: Path) -> Cells:
    try:
        with open_unpacked(file) as stream:
            # As dictionaries, so that a long text that many rows repeat is measured before it is copied.
            paths = [column.path for column in ParquetFile(stream).schema]
            return _cells(ParquetFile(stream, read_dictionary=paths), file)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error


def read_parts(folder: Path, parts: list[Path]) -> Cells:
    """Reads one table from its parts, as Spark and Dask write them. A folder named `key=value` is a column."""
    pieces: list[np.ndarray] = []
    for part in sorted(parts, key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(part))):
        cells = read_parquet(part)
        keys = [name.split("=", 1) for name in part.relative_to(folder).parent.parts if "=" in name]
        added = [[key] + [unquote(value).replace(NO_VALUE, "")] * (len(cells.text) - 1) for key, value in keys]
        text = np.column_stack([cells.text, *(np.array(column, dtype=StringDType()) for column in added)])
        if pieces and text[0].tolist() != pieces[0][0].tolist():
            raise UserError(f"{part} has other columns than the parts before it. Keep one table in {folder}.")
        pieces.append(text[bool(pieces) :])
        check_fits(BYTES_A_CELL * sum(piece.size for piece in pieces), folder)
    text = np.concatenate(pieces)
    return Cells(folder, text, np.arange(len(text)), notes=cells.notes, header=True, decimal="point")


def _cells(table: ParquetFile, file: Path) -> Cells:
    schema, metadata = table.schema_arrow, table.metadata
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = [field.name for field in schema if field.name not in index and not pa.types.is_nested(field.type)]
    if not names:
        raise UserError(f"{file} has no column of plain values. Save one number or word in each cell.")
    size = BYTES_A_CELL * metadata.num_rows * len(names)
    check_unpacked_size(
        max(size, sum(metadata.row_group(k).total_byte_size for k in range(table.num_row_groups))), file
    )
    pieces = [np.array([names], dtype=StringDType())]
    for batch in table.iter_batches(max(CELLS_AT_ONCE // len(names), 1000), columns=names, use_threads=False):
        check_unpacked_size(size := size + sum(map(_repeated_bytes, batch.columns)), file)
        pieces.append(np.strings.strip(np.column_stack([_as_text(column) for column in batch.columns])))
    text, others = np.concatenate(pieces), [repr(name) for name in schema.names if name not in names]
    notes = [f"left out {', '.join(others[:10])}, as pandas' index or as lists"] * bool(others)
    return Cells(file, text, np.arange(len(text)), notes=notes, header=True, decimal="point")


def _repeated_bytes(column: Any) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    return pc.sum(pc.binary_length(column.dictionary.cast(pa.string())).take(column.indices)).as_py() or 0


def _as_text(column: Any) -> np.ndarray:
    text = column.cast(pa.string()).fill_null("")
    if pa.types.is_boolean(column.type):
        text = pc.utf8_capitalize(text)  # as pandas spells it
    return text.to_numpy(zero_copy_only=False).astype(StringDType())
