"""CSV and TSV: gives the cells as text, without the comments."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import mode

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.dialect import Dialect, find_dialect, first_dialect
from sdlbfgs.data.readers.free_text import LAST_ROWS, MOST_LINES, count_rows_of_text, has_number
from sdlbfgs.data.readers.grid import SAMPLE_LINES, read_table
from sdlbfgs.data.readers.streams import blocks

TITLES = 10  # lines
_COMMENT = re.compile(r"\s*#(?!N/A|[0-9a-fA-F]*[,;\t|])")  # but not Excel's missing value, a colour or a column's name


def read_delimited(file: Path, encoding: str, rules: int) -> Cells:
    with open_text(file, encoding) as stream:
        line, comment, lines = _past_comments(stream) if rules > 1 else (1, "", stream)
        sample = list(islice(lines, SAMPLE_LINES)) or [""]
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0]):  # Excel's way to name the delimiter
            sample[0] = "\n"
        lines_of_text = 0
        if rules > 3:
            lines_of_text, lines = _past_free_text(sample, lines, declared[1] if declared else None)
            sample = list(islice(lines, SAMPLE_LINES))
        if lines_of_text:
            line += lines_of_text
            comment = ""
        above_table = line - 1 if lines_of_text else 0
        dialect = (find_dialect if rules > 1 else first_dialect)(sample, declared[1] if declared else None)
        lines, has_stray_quotes = chain(sample, lines), False
        if rules > 2 and any(b'"' in block for block in blocks(file)):
            choices = [dialect] if declared else _likely_dialects(sample, dialect)
            found = next((each for each in choices if _has_stray_quotes(file, encoding, each, above_table)), None)
            dialect, has_stray_quotes = found or dialect, found is not None
        if has_stray_quotes:
            lines = map(dialect.with_plain_quotes, lines)
            sample = list(map(dialect.with_plain_quotes, sample))
        rows = dialect.rows(lines, file, line)
        # NumPy writes its header as a comment.
        names = dialect.regular_rows([comment.lstrip("# ")])
        first = dialect.regular_rows(sample)[:1]
        if names and first and len(names[0]) == len(first[0]) and has_number(first[0]) and not has_number(names[0]):
            line -= 1
            rows = chain([(line, names[0])], rows)
        if rules > 1:
            rows = (each for each in rows if not each[1][0].startswith("# ") or _may_be_data(each[1], first))
        cells = read_table(rows, file, rules, skips_counts=rules > 1)
    cells.delimiter = dialect.delimiter
    cells.notes += [f"skipped the comments above line {line:,}"] * (line > 1 and bool(comment))
    if lines_of_text:
        cells.notes.insert(0, f"skipped the text above line {line:,}")
    cells.notes += ["single quotes"] * (dialect.quote == "'")
    cells.notes += ["each line is a row, so a stray quote is a plain character"] * has_stray_quotes
    return cells


def _past_free_text(sample: list[str], rest: Iterator[str], declared: str | None) -> tuple[int, Iterator[str]]:
    """Returns the number of lines of free text above the table, and the lines from the table on."""
    dialect = find_dialect(sample, declared)
    if not declared and any('"' in line for line in sample):
        dialect = _likely_dialects(sample, dialect)[0]
    rows = dialect.regular_rows(sample)
    is_regular = len(rows) >= 0.9 * len(_filled(sample)) and any(map(has_number, rows[-LAST_ROWS:]))
    if not is_regular:  # the text may outweigh the table, so look further down
        sample = sample + list(islice(rest, MOST_LINES))
        dialect = find_dialect(_filled(sample)[-LAST_ROWS:], declared)
    numbered = [(line, row) for line, row in dialect.lenient_rows(sample) if not sample[line].startswith("# ")]
    rows_of_text = count_rows_of_text(numbered)
    lines_of_text = numbered[rows_of_text][0] if rows_of_text else 0
    return lines_of_text, chain(sample[lines_of_text:], rest)


def _filled(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip() and not line.startswith("# ")]


def _likely_dialects(sample: list[str], dialect: Dialect) -> list[Dialect]:
    """The likeliest first. An early stray quote hides the right delimiter."""
    other = find_dialect(unquoted := [line.replace('"', "") for line in sample], None)
    is_better = other != dialect and len(other.regular_rows(unquoted)) > len(dialect.regular_rows(sample))
    return [other, dialect] if is_better else [dialect]


def _has_stray_quotes(file: Path, encoding: str, dialect: Dialect, above_table: int) -> bool:
    """Whether all lines have as many cells, though one would not end by the rules of quoting.

    If that is only a last one with no line end, the file is more likely truncated.
    """
    with open_text(file, encoding) as stream:
        lines = (line for line in islice(stream, above_table, None) if line.strip() and not line.startswith("# "))
        sample = list(islice(lines, SAMPLE_LINES))
        count, found = mode([line.count(dialect.delimiter) for line in sample] or [0]), False
        titles = next((k for k, line in enumerate(sample[:TITLES]) if line.count(dialect.delimiter) == count), 0)
        for line in chain(sample[titles:], lines):
            if line.count(dialect.delimiter) != count:
                return False
            found = found or (line.endswith("\n") and dialect.with_plain_quotes(line) != line)
    return found and bool(count)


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
