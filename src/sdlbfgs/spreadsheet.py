"""Writes CSV files that are safe to open in a spreadsheet."""

import csv
import io
import math
import re
from typing import Any


def as_text(text: str) -> str:
    """Puts an apostrophe before a text that a spreadsheet would run as a formula. A number or a sign stays."""
    bare = text.lstrip()
    is_formula = bare.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+=@][\d.,]*(e[-+]?\d+)?", bare)
    return f"'{text}" if is_formula else text


def from_text(text: str) -> str:
    """Undoes `as_text`."""
    return text[1:] if text.startswith("'") and as_text(text[1:]) == text else text


def to_csv(rows: list[dict[str, Any]], fields: tuple[str, ...]) -> bytes:
    """Returns the rows as CSV in UTF-8, with `fields` as the header. NaN becomes an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, fields)
    writer.writerow({name: as_text(name) for name in fields})
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return as_text(value) if isinstance(value, str) else value
