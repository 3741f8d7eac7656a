"""Rows that are no examples: totals, repeated headers and free text. A real row is never taken for one."""

import numpy as np
import openpyxl
import pytest
from loading import assert_holds
from saving import X, json_lines, save, table, xls

from sdlbfgs.data.files.formats import read_file
from sdlbfgs.errors import UserError

_RNG = np.random.default_rng(1)
AMOUNTS = _RNG.uniform(1, 90, (40, 3))
COUNTS = _RNG.integers(0, 4, (40, 3))
ONE_HOT = np.eye(3, dtype=int)[_RNG.integers(0, 3, 40)]
REGIONS = ["east", "west"] * 20
PROSE = """Levels of a river, read by eye
Name:   gauge-3

Description: "Read twice a day, in all weathers; see the notes.
             Rain days are included.

  b1 =  1   2.99   0.04
  b2 =  0   0.31   1.20
  b3 =  0   0.31   1.20

Observations:  60

Data:
"""


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def xlsx(file, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file)


def count_rows(dataset):
    return dataset.size + dataset.test.size


def by_region(values, *last_rows):
    rows = [[region, *row] for region, row in zip(REGIONS, values.tolist(), strict=False)]
    return [["region", "a", "b", "y"], *rows, *last_rows]


def rows_to_predict(dataset, file):
    preprocessing = dataset.preprocessing
    return len(preprocessing.as_matrix(read_file(file, preprocessing.hints, np.dtype(float), False)).features)


SUMS = AMOUNTS.round(2).sum(axis=0).round(2).tolist()
WITH_TOTALS = {
    "named": by_region(AMOUNTS.round(2), ["Total", *SUMS]),
    "unnamed": by_region(AMOUNTS.round(2), ["", *SUMS]),
    "another word": by_region(AMOUNTS.round(2), ["World", *SUMS]),
    "every digit": by_region(AMOUNTS, ["", *AMOUNTS.sum(axis=0).tolist()]),
    "rounded values": by_region(AMOUNTS.round(), ["", *AMOUNTS.sum(axis=0).round().tolist()]),
    "rounded sums": by_region(AMOUNTS.round(2), ["", *np.round(SUMS).tolist()]),
    "a mean among the sums": by_region(AMOUNTS.round(2), ["Grand total:", SUMS[0], 45.5, SUMS[2]]),
    "one sum": by_region(AMOUNTS.round(2), ["TOTAL", "", "", SUMS[2]]),
    "a footnote": by_region(AMOUNTS.round(2), ["Total", *SUMS], ["Source: a survey", "", "", ""]),
    "both signs": by_region(AMOUNTS.round(2) - 45, ["Sum", *(AMOUNTS.round(2) - 45).sum(axis=0).tolist()]),
    "small counts": by_region(COUNTS, ["", *COUNTS.sum(axis=0).tolist()]),
    "one-hot": by_region(ONE_HOT, ["", *ONE_HOT.sum(axis=0).tolist()]),
    "only numbers": [*AMOUNTS.round(2).tolist(), SUMS],
    "years as names": [["region", 2030, 2031, "y"], *by_region(AMOUNTS.round(2), ["", *SUMS])[1:]],
    "a name among numbers": [*([1990 + k, *AMOUNTS[k].round(2)] for k in range(40)), ["Total", *SUMS]],
}


@pytest.mark.parametrize("name", WITH_TOTALS)
def test_a_last_row_of_totals_is_skipped(load, name):
    dataset = load(csv(WITH_TOTALS[name]), header=name not in ("only numbers", "a name among numbers"))
    assert count_rows(dataset) == 40
    assert "skipped the totals in line 4" in dataset.description


@pytest.mark.parametrize("write", [xlsx, xls])
@pytest.mark.parametrize("name", ["named", "every digit"])
def test_a_workbooks_totals_are_skipped(load, write, name):
    dataset = load(lambda file: write(file, WITH_TOTALS[name]))
    assert count_rows(dataset) == 40
    assert dataset.train.features.shape[1] == 4


def test_a_short_file_loses_totals_that_are_named(load):
    assert count_rows(load(csv(by_region(COUNTS[:4], ["Total", *COUNTS[:4].sum(axis=0)])), task="regression")) == 4


def test_a_test_file_loses_its_totals_and_a_file_to_predict_does_not(load, tmp_path):
    text = csv(WITH_TOTALS["named"])
    dataset = load(text, text)
    assert dataset.test.size == 40
    assert rows_to_predict(dataset, tmp_path / "test") == 41


WITHOUT_TOTALS = {
    "zeros": [[k % 3 - 1, 0, 1 - k % 3] for k in range(30)] + [[0, 0, 0]],
    "one-hot": [[1, 0, 0], *[[0, 0, 0]] * 20, [0, 1, 0], [0, 0, 1], [1, 1, 1]],
    "short": [[1, 2, 0], [2, 1, 1], [1, 1, 0], [4, 4, 1]],
    "short, and far larger": [[1, 1, 1], [1, 1, 0], [1, 2, 1], [3, 4, 2]],
    "doubling": [[2**k, 3 * 2**k, 2**k / 8] for k in range(25)],
    "one sum among others": [*AMOUNTS.round(2).tolist(), [SUMS[0], 3.5, 60.25]],
    "an outlier": [*AMOUNTS.round(2).tolist(), [2000, 2000, 2000]],
    "a known category": by_region(AMOUNTS.round(2), ["east", *SUMS]),
    "a firm named Total": by_region(AMOUNTS.round(2), ["Total", 3.5, 80.1, 60.25]),
}


@pytest.mark.parametrize("name", WITHOUT_TOTALS)
def test_a_real_last_row_stays(load, name):
    rows = [row for row in WITHOUT_TOTALS[name] if row[0] != "region"]
    assert count_rows(load(csv(rows), header=False, task="regression")) == len(rows)


@pytest.mark.parametrize("name", ["short", "a known category", "a firm named Total"])
def test_a_last_row_that_is_in_doubt_is_warned_of(load, name):
    assert "may hold totals, and is kept" in load(csv(WITHOUT_TOTALS[name]), task="regression").description


def in_sections(text, top="", between=""):
    header, *rows = text.splitlines(keepends=True)
    sections = (header + "".join(rows[start : start + 20]) for start in (0, 20, 40))
    return top + between.join(sections)


@pytest.mark.parametrize(
    ("sep", "top", "between"),
    [
        (",", "", ""),
        (",", "", "\ufeff"),
        (",", "", "Next station\n"),
        (",", "Station A,,,,\n", ",,,,\nStation B,,,,\n"),
        (";", "Station 1\n", "\nStation 2\nRead by eye\n\n"),
        (" ", "Run 1\n", "\nRun 2\n"),
        (" ", "", "Here begins the next run\n"),
        (" ", PROSE, "\n" + PROSE.replace('"', "")),
    ],
    ids=range(8),
)
def test_a_repeated_header_is_skipped_with_its_title(load, tmp_path, sep, top, between):
    dataset = load(in_sections(table(sep, labels=["no", "yes"]), top, between), standardize=False)
    assert_holds(dataset, X)
    assert dataset.classes == ["no", "yes"]
    assert "skipped the header where it is repeated" in dataset.description
    assert rows_to_predict(dataset, tmp_path / "my-images") == 60


def test_repeated_units_are_skipped_with_the_header(load):
    text = in_sections(table()).replace(",y\n", ",y\nm,kg,s,s,\n")
    assert_holds(load(text, standardize=False), X)


def test_a_table_of_words_may_repeat_its_header(load):
    assert load("colour,size,y\nred,big,no\nblue,small,yes\nred,small,no\n" * 9).classes == ["no", "yes"]


def test_a_workbook_may_repeat_its_header(load):
    rows = by_region(AMOUNTS)
    rows = [["Spring"], *rows[:21], [], ["Autumn"], rows[0], *rows[21:]]
    dataset = load(lambda file: xlsx(file, rows))
    assert count_rows(dataset) == 40
    assert "dropped" not in dataset.description


def test_an_example_that_equals_the_first_row_stays(load, tmp_path):
    dataset = load("red,big,no\nblue,small,yes\nred,small,no\nblue,big,yes\n" * 9)
    assert count_rows(dataset) == 36
    assert rows_to_predict(dataset, save(tmp_path / "new", "red,big\nblue,small\nred,big\n")) == 3


def test_a_class_that_only_the_first_example_and_its_copies_have_stays(load):
    assert count_rows(load("0,yes\n0,yes\n0,yes\n1,no\n0,no\n0,yes\n")) == 6


@pytest.mark.parametrize("top", ["a,b,c,d,y\n\nm,m,s,s,kg\n", "a,b,c,d,\nm,m,s,s,kg\n"])
def test_a_header_above_units_is_not_taken_for_text(load, top):
    assert load(top + table(header=None)).preprocessing.columns.names[:4] == list("abcd")


def test_a_prediction_loses_no_row_with_missing_values(load, tmp_path):
    dataset = load(csv(by_region(AMOUNTS)))
    text = "region,a,b\nnorth,,\nsouth,,\neast,1,2\nwest,3,4\nnorth,,\nregion,a,b\neast,5,6\n"
    assert rows_to_predict(dataset, save(tmp_path / "new", text)) == 6
    objects = [{"region": "east", "a": 1, "b": None}, {}, {"a": 2}]
    assert rows_to_predict(dataset, save(tmp_path / "new", json_lines(objects))) == 3


@pytest.mark.parametrize("header", [tuple("abcdy"), None])
@pytest.mark.parametrize("sep", [",", ";", "\t", "   "])
@pytest.mark.parametrize("prose", [PROSE, PROSE * 30, "These are the levels of the river in spring.\n"], ids=range(3))
def test_free_text_above_a_table_is_skipped(load, prose, sep, header):
    dataset = load(prose + table(sep, header=header), standardize=False)
    assert_holds(dataset, X)
    assert dataset.preprocessing.columns.names == (header and list(header))
    assert f"skipped the text above line {len(prose.splitlines()) + 1}" in dataset.description


@pytest.mark.parametrize("write", [lambda file, rows: file.write_text(csv(rows)), xlsx, xls])
def test_keys_and_values_above_a_table_are_skipped(load, write):
    about = [["Gauge", "North bank", ""], ["Year", 2030, ""], ["Rows", 40, ""]]
    dataset = load(lambda file: write(file, [*about, ["a", "b", "y"], *AMOUNTS.tolist()]))
    assert count_rows(dataset) == 40
    assert dataset.preprocessing.columns.names == ["a", "b", "y"]


def test_a_header_may_hold_a_line_break(load):
    dataset = load(table(header=['"depth\nin m"', *"bcdy"]), standardize=False)
    assert_holds(dataset, X)
    assert dataset.preprocessing.columns.names[0] == "depth in m"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (table().replace("y\n", "y\n1,2\n"), 2),
        (PROSE + table().replace("y\n", "y\n1,2\n"), 15),
        ("1,2,3\n" * 5 + table(header=None), 2),
        (in_sections(table(), between="1,2\n"), 22),
        (table() + "That is all\n" + table(header=None), 62),
    ],
    ids=range(5),
)
def test_a_damaged_row_is_not_taken_for_text(load, text, line):
    with pytest.raises(UserError, match=f"line {line}: it has"):
        load(text)
