"""Reads CSV and TSV as cells of text, without the comments and the free text."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import mode

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.dialect import Dialect, find_dialect, first_dialect
from sdlbfgs.data.readers.free_text import LAST_ROWS, MOST_LINES, Row, count_rows_of_text, has_number
from sdlbfgs.data.readers.grid import SAMPLE_LINES, read_table
from sdlbfgs.data.readers.streams import blocks

MOST_TITLES = 10  # lines
# Excel's missing value, a colour and a column's name may begin with # too.
_COMMENT = re.compile(r"\s*#(?!N/A|[0-9a-fA-F]*[,;\t|])")


def read_delimited(file: Path, encoding: str, rules: int) -> Cells:
    """Reads a table whose delimiter and quotes are told from its first lines."""
    with open_text(file, encoding) as stream:
        first_line, comment, lines = _past_comments(stream) if rules > 1 else (1, "", stream)
        sample = list(islice(lines, SAMPLE_LINES)) or [""]
        declared = _declared_delimiter(sample[0])
        if declared:
            sample[0] = "\n"
        lines_of_text = 0
        if rules > 3:
            lines_of_text, lines = _past_free_text(sample, lines, declared)
            sample = list(islice(lines, SAMPLE_LINES))
        if lines_of_text:
            first_line += lines_of_text
            comment = ""
        lines = chain(sample, lines)

        dialect = find_dialect(sample, declared) if rules > 1 else first_dialect(sample, declared)
        has_stray_quotes = False
        if rules > 2 and any(b'"' in block for block in blocks(file)):
            above_table = first_line - 1 if lines_of_text else 0
            for choice in [dialect] if declared else _likely_dialects(sample, dialect):
                if _has_stray_quotes(file, encoding, choice, above_table):
                    dialect = choice
                    has_stray_quotes = True
                    lines = map(dialect.with_plain_quotes, lines)
                    sample = list(map(dialect.with_plain_quotes, sample))
                    break

        rows = dialect.rows(lines, file, first_line)
        first_row = next(iter(dialect.regular_rows(sample)), [])
        names = _names_in_comment(comment, first_row, dialect)
        if names:
            first_line -= 1
            rows = chain([(first_line, names)], rows)
        if rules > 1:
            rows = _without_comments(rows, width=len(first_row))
        cells = read_table(rows, file, rules, skips_counts=rules > 1)

    cells.delimiter = dialect.delimiter
    if lines_of_text:
        cells.notes.insert(0, f"skipped the text above line {first_line:,}")
    if comment and first_line > 1:
        cells.notes.append(f"skipped the comments above line {first_line:,}")
    if dialect.quote == "'":
        cells.notes.append("single quotes")
    if has_stray_quotes:
        cells.notes.append("each line is a row, so a stray quote is a plain character")
    return cells


def _declared_delimiter(line: str) -> str | None:
    """Returns the delimiter that a line such as `sep=;` names, as Excel allows."""
    declaration = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return declaration[1] if declaration else None


def _names_in_comment(comment: str, first_row: list[str], dialect: Dialect) -> list[str] | None:
    """Returns the columns' names if the comment above the table has them, as NumPy writes its header."""
    names = next(iter(dialect.regular_rows([comment.lstrip("# ")])), [])
    is_header = len(names) == len(first_row) and has_number(first_row) and not has_number(names)
    return names if is_header else None


def _without_comments(rows: Iterator[Row], width: int) -> Iterator[Row]:
    """Leaves out the comments among the rows. One that is as wide as the table may be data, and stays."""
    return ((line, row) for line, row in rows if not row[0].startswith("# ") or len(row) == width)


def _past_free_text(sample: list[str], rest: Iterator[str], declared: str | None) -> tuple[int, Iterator[str]]:
    """Returns the number of lines of free text above the table, and the lines from the table on."""
    dialect = find_dialect(sample, declared)
    if not declared and any('"' in line for line in sample):
        dialect = _likely_dialects(sample, dialect)[0]
    rows = dialect.regular_rows(sample)
    is_regular = len(rows) >= 0.9 * len(_lines_with_content(sample)) and any(map(has_number, rows[-LAST_ROWS:]))
    if not is_regular:  # the text may outweigh the table, so look further down
        sample = sample + list(islice(rest, MOST_LINES))
        dialect = find_dialect(_lines_with_content(sample)[-LAST_ROWS:], declared)
    numbered = [(line, row) for line, row in dialect.lenient_rows(sample) if not sample[line].startswith("# ")]
    rows_of_text = count_rows_of_text(numbered)
    lines_of_text = numbered[rows_of_text][0] if rows_of_text else 0
    return lines_of_text, chain(sample[lines_of_text:], rest)


def _lines_with_content(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip() and not line.startswith("# ")]


def _likely_dialects(sample: list[str], dialect: Dialect) -> list[Dialect]:
    """Returns the dialects to try, the likeliest first. An early stray quote can hide the right delimiter."""
    unquoted = [line.replace('"', "") for line in sample]
    other = find_dialect(unquoted, None)
    is_better = other != dialect and len(other.regular_rows(unquoted)) > len(dialect.regular_rows(sample))
    return [other, dialect] if is_better else [dialect]


def _has_stray_quotes(file: Path, encoding: str, dialect: Dialect, above_table: int) -> bool:
    """Tells whether all lines have the same number of cells, though the quotes of one are out of order.

    A last line with no line end does not count, since then the file is more likely truncated.
    """
    with open_text(file, encoding) as stream:
        lines = (line for line in islice(stream, above_table, None) if line.strip() and not line.startswith("# "))
        sample = list(islice(lines, SAMPLE_LINES))
        counts = [line.count(dialect.delimiter) for line in sample]
        usual_count = mode(counts or [0])
        titles = counts.index(usual_count) if usual_count in counts[:MOST_TITLES] else 0
        found = False
        for line in chain(sample[titles:], lines):
            if line.count(dialect.delimiter) != usual_count:
                return False
            found = found or (line.endswith("\n") and dialect.with_plain_quotes(line) != line)
    return found and usual_count > 0


def _past_comments(lines: Iterator[str]) -> tuple[int, str, Iterator[str]]:
    """Returns the number of the first line that is no comment, the comment above it, and the lines from there on."""
    comment = ""
    for number, line in enumerate(lines, start=1):
        if _COMMENT.match(line):
            comment = line.strip(" \n")
        elif line.strip():
            return number, comment, chain([line], lines)
    return 1, "", lines
