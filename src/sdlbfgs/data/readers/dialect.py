"""How a text file parts and quotes its cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from sdlbfgs.data.readers.free_text import Row
from sdlbfgs.data.readers.grid import usual_width
from sdlbfgs.errors import UserError

DELIMITERS = "\t;|,"  # in order of preference: a decimal comma must not pass for one
_NUMBER = r"[-+]?(?:\d{1,3}(?:[.,]\d{3})+|\d+)(?:[.,]\d+)?"
_PARTED_BY_BLANKS = re.compile(rf"(^| ){_NUMBER} +{_NUMBER}( |$)")
_WHOLE = re.compile(rf"{_NUMBER}|\d{{1,3}}( \d{{3}})+(,\d+)?|\[[^\]]*\]|\([^)]*\)")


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
        """Leaves out empty rows. Blanks at a line's ends go first, or one after a closing quote would be an error."""
        spaced = (line.replace("\t", " ") for line in lines) if self.tabs_are_spaces else lines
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
        """The line as it is if its quotes are in order, and else with all of them taken as plain characters."""
        if '"' not in line or self.quote != '"' or self.delimiter == " ":
            return line
        cell = rf'(?: *+"(?:[^"]|"")*+" *| *+(?!")[^{re.escape(self.delimiter)}]*+)'
        if re.fullmatch(f"{cell}(?:{re.escape(self.delimiter)}{cell})*+", text := line.rstrip("\n\x1a")):
            return line
        cells = text.split(self.delimiter)
        return (
            self.delimiter.join(c if re.fullmatch(cell, c) else '"' + c.replace('"', '""') + '"' for c in cells) + "\n"
        )

    def regular_rows(self, sample: list[str]) -> list[list[str]]:
        rows: list[Row] = []
        with suppress(UserError):
            rows.extend(self.rows(sample, Path()))
        width = usual_width(rows)
        return [row for _, row in rows if len(row) == width > 1]


def find_dialect(sample: list[str], declared: str | None) -> Dialect:
    """Returns the dialect that gives the most rows of one width, of those that leave whole cells."""
    dialects = [_quoted(Dialect(each, tabs_are_spaces=each == " "), sample) for each in declared or DELIMITERS + " "]
    found = [(len(rows := each.regular_rows(sample)), _share_of_whole_cells(rows, each), each) for each in dialects]
    most = max(count for count, _, _ in found)
    found = [each for each in found if each[0] >= 0.8 * most]
    best = max(share for _, share, _ in found)
    return max((each for each in found if each[1] >= 0.6 * best), key=lambda each: each[:2])[2]


def first_dialect(sample: list[str], declared: str | None) -> Dialect:
    """Returns the dialect as runs of format 1 found it: by the widths alone, with spaces as the last resort."""
    best = max(map(Dialect, declared or DELIMITERS), key=lambda each: len(each.regular_rows(sample)))
    return best if declared or best.regular_rows(sample) or not Dialect(" ").regular_rows(sample) else Dialect(" ")


def _quoted(dialect: Dialect, sample: list[str]) -> Dialect:
    """Returns the dialect with single quotes, if they stand around more cells than double ones."""
    edge = r"\s" if dialect.delimiter == " " else re.escape(dialect.delimiter)
    text = "".join(line[:2000] for line in sample)
    single, double = (len(re.findall(rf"(?m)(?:^|{edge}) ?{q}[^{q}\n]*{q}(?= ?(?:{edge}|$))", text)) for q in "'\"")
    return replace(dialect, quote="'") if single > double else dialect


def _share_of_whole_cells(rows: list[list[str]], dialect: Dialect) -> float:
    """A wrong delimiter leaves cells that hold the right one. Tabs are in no text, so they are seldom wrong."""
    others = set() if dialect.delimiter == "\t" else set(DELIMITERS)
    cells = [cell.strip()[:200] for row in rows[-20:] for cell in row[:200]]
    broken = [
        cell for cell in cells if not _WHOLE.fullmatch(cell) and (others & set(cell) or _PARTED_BY_BLANKS.search(cell))
    ]
    numbers = sum(bool(_WHOLE.fullmatch(cell)) for cell in cells) * bool(broken)  # they settle a tie of broken ones
    return 1 - (len(broken) - numbers / len(cells) / 100) / len(cells) if cells else 0
