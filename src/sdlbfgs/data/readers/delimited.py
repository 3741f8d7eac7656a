"""Reads CSV and TSV as cells of text, without the comments and the free text."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from statistics import mode

from sdlbfgs.data.readers.cells import Cells, Row
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.dialect import Dialect, find_dialect
from sdlbfgs.data.readers.free_text import LAST_ROWS, MOST_LINES, count_rows_of_text, has_number
from sdlbfgs.data.readers.grid import SAMPLE_LINES, Head, read_table
from sdlbfgs.data.readers.regular import read_regular
from sdlbfgs.data.readers.streams import blocks
from sdlbfgs.errors import UserError

MOST_TITLES = 10  # lines
# Excel's errors, a colour and a column's name may begin with # too.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|[0-9a-fA-F]*[,;\t|])")


def read_delimited(file: Path, encoding: str) -> Cells:
    """Reads a table whose delimiter and quotes are told from its first lines."""
    text = _Text(file, encoding)
    cells = text.read_if_regular() or text.read_row_by_row()
    cells.delimiter = text.dialect.delimiter
    cells.notes = [*text.notes, *cells.notes]
    if text.dialect.quote == "'":
        cells.notes.append("single quotes")
    return cells


class _Text:
    """A file of delimited text, with the line at which its table begins."""

    def __init__(self, file: Path, encoding: str) -> None:
        self._file = file
        self._encoding = encoding
        with open_text(file, encoding) as stream:
            self._first_line, self._comment, lines = _past_comments(stream)
            sample = list(islice(lines, SAMPLE_LINES)) or [""]
            self._declared = _declared_delimiter(sample[0])
            if self._declared:
                sample[0] = "\n"
            lines_of_text, lines = _past_free_text(sample, lines, self._declared)
            self._sample = list(islice(lines, SAMPLE_LINES))
        self.dialect = find_dialect(self._sample, self._declared)
        self.notes = []
        self._first_line += lines_of_text
        if lines_of_text:
            self._comment = ""
            self.notes.append(f"skipped the text above line {self._first_line:,}")
        elif self._comment and self._first_line > 1 + bool(self._commented_names(self._sample)):
            self.notes.append(f"skipped the comments above line {self._first_line:,}")

    def read_if_regular(self) -> Cells | None:
        with suppress(UserError):  # a faulty quote, which may yet turn out to be a plain character
            head = Head(self._rows(self._sample, iter(())), self._file)
            if head.below and len(head.cells) == head.width:
                body = read_regular(self._file, self._encoding, self.dialect, head.below[0][0], head.width)
                return body and head.above(body)
        return None

    def read_row_by_row(self) -> Cells:
        """Reads what pyarrow cannot: runs of blanks, cells of several lines, stray quotes and text among the rows."""
        stray = self._dialect_with_stray_quotes()
        with open_text(self._file, self._encoding) as stream:
            sample = self._sample
            rest: Iterator[str] = islice(stream, self._first_line - 1 + len(sample), None)
            if stray:
                self.dialect = stray
                self.notes.append("each line is a row, so a stray quote is a plain character")
                sample = list(map(stray.with_plain_quotes, sample))
                rest = map(stray.with_plain_quotes, rest)
            return read_table(self._rows(sample, rest), self._file)

    def _rows(self, sample: list[str], rest: Iterator[str]) -> Iterator[Row]:
        """Yields the rows without the comments among them. One that is as wide as the table may be data, and stays."""
        if names := self._commented_names(sample):
            yield self._first_line - 1, names
        width = len(next(iter(self.dialect.regular_rows(sample)), []))
        for line, row in self.dialect.rows(chain(sample, rest), self._file, self._first_line):
            if len(row) == width or not row[0].startswith("# "):
                yield line, row

    def _commented_names(self, sample: list[str]) -> list[str] | None:
        """Returns the columns' names if the comment above the table has them, as NumPy writes its header."""
        first_row = next(iter(self.dialect.regular_rows(sample)), [])
        names = next(iter(self.dialect.regular_rows([self._comment.lstrip("# ")])), [])
        is_header = len(names) == len(first_row) and has_number(first_row) and not has_number(names)
        return names if is_header else None

    def _dialect_with_stray_quotes(self) -> Dialect | None:
        if not any(b'"' in block for block in blocks(self._file)):
            return None
        choices = [self.dialect] if self._declared else _likely_dialects(self._sample, self.dialect)
        above = self._first_line - 1
        return next((each for each in choices if _has_stray_quotes(self._file, self._encoding, each, above)), None)


def _declared_delimiter(line: str) -> str | None:
    """Returns the delimiter that a line such as `sep=;` names, as Excel allows."""
    declaration = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return declaration[1] if declaration else None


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
