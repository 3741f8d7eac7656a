"""CSV and TSV: gives the cells as text, without the comments."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.dialect import find_dialect, first_dialect
from sdlbfgs.data.readers.grid import SAMPLE_LINES, has_number, read_table
from sdlbfgs.data.readers.streams import open_text

_COMMENT = re.compile(r"\s*#(?!N/A|[0-9a-fA-F]*[,;\t|])")  # but not Excel's missing value, a colour or a column's name


def read_delimited(file: Path, encoding: str, rules: int) -> Cells:
    with open_text(file, encoding) as stream:
        line, comment, lines = _past_comments(stream) if rules > 1 else (1, "", stream)
        sample = list(islice(lines, SAMPLE_LINES)) or [""]
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0]):  # Excel's way to name the delimiter
            sample[0] = "\n"
        dialect = (find_dialect if rules > 1 else first_dialect)(sample, declared[1] if declared else None)
        rows = dialect.rows(chain(sample, lines), file, line)
        # NumPy writes its header as a comment.
        names = dialect.regular_rows([comment.lstrip("# ")])
        first = dialect.regular_rows(sample)[:1]
        if names and first and len(names[0]) == len(first[0]) and has_number(first[0]) and not has_number(names[0]):
            line -= 1
            rows = chain([(line, names[0])], rows)
        if rules > 1:
            rows = (each for each in rows if not each[1][0].startswith("# ") or _may_be_data(each[1], first))
        cells = read_table(rows, file, skips_counts=rules > 1)
    cells.delimiter = dialect.delimiter
    cells.notes += [f"skipped the comments above line {line:,}"] * (line > 1 and bool(comment))
    cells.notes += ["single quotes"] * (dialect.quote == "'")
    return cells


def _past_comments(lines: Iterator[str]) -> tuple[int, str, Iterator[str]]:
    """The number of the first line that is no comment, the last comment above it, and the lines from there on."""
    comment = ""
    for number, line in enumerate(lines, start=1):
        if _COMMENT.match(line):
            comment = line.strip(" \n")
        elif line.strip():
            return number, comment, chain([line], lines)
    return 1, "", lines


def _may_be_data(row: list[str], first: list[list[str]]) -> bool:
    return bool(first) and len(row) == len(first[0])
