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
from pyarrow.parquet import ParquetFile

from sdlbfgs.data.limits import check_fits, check_unpacked_size
from sdlbfgs.data.readers.cells import BYTES_A_CELL, CELLS_AT_ONCE, Cells
from sdlbfgs.data.readers.streams import open_unpacked
from sdlbfgs.errors import UserError

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path, parts: list[Path]) -> Cells:
    """Reads the columns of plain values in a file, or in the parts that Spark and Dask write into a folder.

    A folder named `key=value` on the way to a part is a column.
    """
    binary = {name for part in parts for name in _binary_columns(part)}
    tables: list[pa.Table] = []
    for part in sorted(parts, key=_in_natural_order):
        with _opened(part) as stored:
            table, notes = _as_text(stored, part, binary)
        for key, _, value in (name.partition("=") for name in part.relative_to(path).parent.parts):
            cell = pa.scalar(unquote(value).replace(NO_VALUE, ""), pa.large_string())
            table = table.append_column(key, pa.repeat(cell, len(table)))
        if tables and table.column_names != tables[0].column_names:
            raise UserError(f"{part} has other columns than the parts before it. Keep one table in {path}.")
        tables.append(table)
        check_fits(BYTES_A_CELL * table.num_columns * sum(map(len, tables)), path)
    header = pa.table([[name] for name in table.column_names], table.schema)
    whole = pa.concat_tables([header, *tables])
    return Cells(path, whole.columns, np.arange(len(whole)), notes=notes, header=True, decimal="point")


def _in_natural_order(part: Path) -> str:
    """Returns a key that sorts part 2 before part 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(part))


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


def _as_text(table: ParquetFile, file: Path, binary: set[str]) -> tuple[pa.Table, list[str]]:
    """Returns the columns of plain values, and notes on the others."""
    schema = table.schema_arrow
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    plain = [field.name for field in schema if field.name not in index and not pa.types.is_nested(field.type)]
    names = [name for name in plain if name not in binary]
    if not names:
        raise UserError(f"{file} has no column of plain values. Save one number or word in each cell.")
    size = BYTES_A_CELL * table.metadata.num_rows * len(names)
    check_unpacked_size(size, file)
    batches = []
    for batch in table.iter_batches(max(CELLS_AT_ONCE // len(names), 1000), columns=names, use_threads=False):
        size += sum(map(_repeated_bytes, batch.columns))
        check_unpacked_size(size, file)
        batches.append(pa.record_batch(list(map(_spelt, batch.columns)), names))
    left_out = {
        "pandas' index or as lists": [name for name in schema.names if name not in plain],
        "UUIDs or other bytes": [name for name in plain if name in binary],
    }
    notes = [f"left out {', '.join(map(repr, each[:10]))}, as {reason}" for reason, each in left_out.items() if each]
    return pa.Table.from_batches(batches, pa.schema((name, pa.large_string()) for name in names)), notes


def _repeated_bytes(column: Any) -> int:
    """Returns the size that a dictionary's texts will have once each row holds its own copy."""
    if not pa.types.is_dictionary(column.type):
        return 0
    return pc.sum(pc.binary_length(column.dictionary.cast(pa.string())).take(column.indices)).as_py() or 0


def _spelt(column: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(column.cast(pa.large_string()).fill_null(""))
    return pc.utf8_capitalize(text) if pa.types.is_boolean(column.type) else text  # as pandas spells it
