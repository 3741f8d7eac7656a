"""pyarrow reads regular rows and plain numbers. It must agree with Python's `csv` and `float`, or leave them alone."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdlbfgs.data.files.numbers import parse_column, parse_number
from sdlbfgs.data.readers import regular
from sdlbfgs.data.readers.cells import as_text
from sdlbfgs.data.readers.dialect import Dialect
from sdlbfgs.data.readers.regular import read_regular

CELLS = st.sampled_from(
    ["1", " 2.5 ", "", "é", 'a"b', '"a"', ' "a ""b"" " ', '""', "x y", "\xa0z"] * 3 + ['"a', '"a,b"']
)
LINES = st.lists(CELLS, min_size=3, max_size=3).map(",".join) | st.just("")


@settings(max_examples=300)
@given(st.lists(LINES, min_size=1, max_size=5), st.sampled_from(["\n", "\r\n", "\r"]))
def test_regular_rows_are_those_of_pythons_reader(tmp_path_factory, lines, line_end):
    file = tmp_path_factory.getbasetemp() / "regular.csv"
    file.write_bytes("".join(line + line_end for line in ["a title", *lines]).encode())
    cells = read_regular(file, "utf-8", Dialect(","), first_line=2, width=3)
    assert (cells is None) == any('"a,' in f"{line}," for line in lines)
    if cells:
        rows = (
            [cell.strip() for cell in row] for row in csv.reader(io.StringIO("\n".join(lines)), skipinitialspace=True)
        )
        expected = [(line, row) for line, row in enumerate(rows, start=2) if any(row)]
        assert list(zip(cells.lines, map(cells.row, range(cells.height)), strict=True)) == expected


@pytest.mark.parametrize("decimal", ["point", "comma"])
@settings(max_examples=400)
@given(
    st.lists(
        st.text("0123456789" * 2 + ".,-+eE_ $%x", max_size=7).map(str.strip)
        | st.floats().map(repr)
        | st.sampled_from(["1,234.5", "1.234,5", "Infinity", "1e999", "nan(1)", "0x10", "1d2", "NA"]),
        max_size=3,
    )
)
def test_a_column_has_the_numbers_of_its_cells(decimal, cells):
    values, is_number = parse_column(as_text(cells), decimal)
    expected = [parse_number(cell, decimal) for cell in cells]
    assert is_number.tolist() == [number is not None for number in expected]
    np.testing.assert_array_equal(values, [number or 0.0 for number in expected])


def test_rows_and_their_lines_are_the_same_wherever_the_blocks_end(tmp_path, monkeypatch):
    (file := tmp_path / "t.csv").write_text("".join(f"{k},é{k}\n" if k % 7 else "\n" for k in range(1, 40)))
    for size in range(1, 30):
        monkeypatch.setattr(regular, "CHARACTERS_A_COLUMN", size)
        cells = read_regular(file, "utf-8", Dialect(","), first_line=1, width=2)
        assert [cells.row(k) for k in range(cells.height)] == [[str(k), f"é{k}"] for k in cells.lines]
        assert cells.lines.tolist() == [k for k in range(1, 40) if k % 7]
