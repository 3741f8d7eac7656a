"""Finds how a text file parts and quotes its cells, and cuts its lines accordingly."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from sdlbfgs.data.readers.cells import Row
from sdlbfgs.data.readers.grid import usual_width
from sdlbfgs.errors import UserError

DELIMITERS = "\t;|,"  # in order of preference: a decimal comma must not pass for one
_NUMBER = r"[-+]?(?:\d{1,3}(?:[.,]\d{3})+|\d+)(?:[.,]\d+)?"
_PARTED_BY_BLANKS = re.compile(rf"(^| ){_NUMBER} +{_NUMBER}( |$)")
_WHOLE_VALUE = re.compile(rf"{_NUMBER}|\d{{1,3}}( \d{{3}})+(,\d+)?|\[[^\]]*\]|\([^)]*\)")


class _BadQuote(UserError):
    """The error for a line at which the rules of quoting fail."""

    line: int


@dataclass
class Dialect:
    """A way to cut the lines of a text into cells."""

    delimiter: str
    quote: str = '"'
    tabs_are_spaces: bool = False

    def rows(self, lines: Iterable[str], file: Path, first_line: int = 1) -> Iterator[Row]:
        """Yields the rows that are not empty, each after the number of its line."""
        spaced = (line.replace("\t", " ") for line in lines) if self.tabs_are_spaces else lines
        # A blank after a closing quote would be an error.
        trimmed = (line.strip(" \n\x1a") + "\n" for line in spaced)
        if self.delimiter != " ":
            padded_quote = re.compile(f'(?<=[^"])" +(?={re.escape(self.delimiter)})')
            trimmed = (padded_quote.sub('"', line) if '" ' in line else line for line in trimmed)
        strict = self.quote == '"'  # a single quote is also an apostrophe
        reader = csv.reader(
            trimmed, delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True, strict=strict
        )
        line = first_line
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    yield line, row
                line = reader.line_num + first_line
        except csv.Error as error:
            fault = _BadQuote(
                f"{file}, line {line:,}: a quote is not closed, or a cell is over {csv.field_size_limit():,} "
                "characters long. Mend that line, or copy the file again if it is truncated."
            )
            fault.line = line
            raise fault from error

    def lenient_rows(self, lines: list[str]) -> list[Row]:
        """Returns the rows, with their lines counted from 0. A line with faulty quotes is read without its quotes."""
        rows: list[Row] = []
        start = 0
        while True:
            try:
                rows.extend(self.rows(lines[start:], Path(), start))
                return rows
            except _BadQuote as error:
                with suppress(_BadQuote):
                    rows.extend(self.rows([lines[error.line].replace('"', "")], Path(), error.line))
                start = error.line + 1

    def with_plain_quotes(self, line: str) -> str:
        """Returns the line with its stray quotes made plain characters. A line in order is returned as it is."""
        if '"' not in line or self.quote != '"' or self.delimiter == " ":
            return line
        delimiter = re.escape(self.delimiter)
        sound_cell = rf'(?: *+"(?:[^"]|"")*+" *| *+(?!")[^{delimiter}]*+)'
        text = line.rstrip("\n\x1a")
        if re.fullmatch(f"{sound_cell}(?:{delimiter}{sound_cell})*+", text):
            return line

        def mended(cell: str) -> str:
            return cell if re.fullmatch(sound_cell, cell) else '"' + cell.replace('"', '""') + '"'

        return self.delimiter.join(map(mended, text.split(self.delimiter))) + "\n"

    def regular_rows(self, sample: list[str]) -> list[list[str]]:
        """Returns the rows of the commonest width, up to any faulty quote. There are none if that width is 1."""
        rows: list[Row] = []
        with suppress(UserError):
            rows.extend(self.rows(sample, Path()))
        width = usual_width(rows)
        return [row for _, row in rows if len(row) == width > 1]


class _Candidate(NamedTuple):
    """A dialect, and how well it cuts a sample."""

    dialect: Dialect
    regular_rows: int
    whole_share: float


def find_dialect(sample: list[str], declared: str | None) -> Dialect:
    """Returns the dialect that gives the most rows of one width, of those that leave whole cells."""
    candidates = []
    for delimiter in declared or DELIMITERS + " ":
        dialect = _with_likely_quote(Dialect(delimiter, tabs_are_spaces=delimiter == " "), sample)
        rows = dialect.regular_rows(sample)
        candidates.append(_Candidate(dialect, len(rows), _share_of_whole_cells(rows, dialect)))
    most_rows = max(each.regular_rows for each in candidates)
    candidates = [each for each in candidates if each.regular_rows >= 0.8 * most_rows]
    best_share = max(each.whole_share for each in candidates)
    candidates = [each for each in candidates if each.whole_share >= 0.6 * best_share]
    return max(candidates, key=lambda each: (each.regular_rows, each.whole_share)).dialect


def _with_likely_quote(dialect: Dialect, sample: list[str]) -> Dialect:
    """Returns the dialect with single quotes, if they stand around more cells than double ones."""
    edge = r"\s" if dialect.delimiter == " " else re.escape(dialect.delimiter)
    text = "".join(line[:2000] for line in sample)

    def count_cells(quote: str) -> int:
        return len(re.findall(rf"(?m)(?:^|{edge}) ?{quote}[^{quote}\n]*{quote}(?= ?(?:{edge}|$))", text))

    return replace(dialect, quote="'") if count_cells("'") > count_cells('"') else dialect


def _share_of_whole_cells(rows: list[list[str]], dialect: Dialect) -> float:
    """Returns the share of the cells that look like one value. A wrong delimiter leaves the right one in its cells."""
    cells = [cell.strip()[:200] for row in rows[-20:] for cell in row[:200]]
    if not cells:
        return 0
    # Text seldom has tabs, so where they part the cells, the other delimiters are plain characters.
    delimiters = set() if dialect.delimiter == "\t" else set(DELIMITERS)
    doubtful = [cell for cell in cells if not _WHOLE_VALUE.fullmatch(cell)]
    broken = sum(bool(delimiters & set(cell) or _PARTED_BY_BLANKS.search(cell)) for cell in doubtful)
    if not broken:
        return 1
    tie_breaker = (len(cells) - len(doubtful)) / len(cells) / 100  # in favour of more numbers
    return 1 - (broken - tie_breaker) / len(cells)
