"""Tables as public data comes: zipped, in parts, with units, with several header rows, and with stray quotes."""

import io
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from loading import TRAIN, assert_holds
from saving import X, Y, npz

from sdlbfgs import load_predictor
from sdlbfgs.data import limits
from sdlbfgs.data.readers import workbook
from sdlbfgs.errors import UserError

ROWS = np.arange(60)
AMOUNTS = (37 * ROWS % 61 - 20) * 125.25


def table(cells, head="v,a,y\n", labels=Y, sep=","):
    rows = zip(cells, X[:, 0], labels, strict=True)
    return head.replace(",", sep) + "".join(sep.join(map(str, row)) + "\n" for row in rows)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return file.getvalue()


def test_a_zip_with_one_table_is_that_table(load):
    members = {"data/t.csv": table(X[:, 1]), "README.txt": "About", "__MACOSX/data/._t.csv": "\0", "t.names": "v"}
    assert_holds(load(zipped(members), standardize=False), X[:, [1, 0]])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (zipped({"train.csv": "1,2", "test.csv": "1,2"}), "'train.csv', 'test.csv'.*Unpack"),
        (zipped({"t.csv": "1,2,0\n" * 1_000_000}), "unpacks to over"),
        (zipped({"t.csv": "1,2,0\n"}, zipfile.ZIP_BZIP2), "unusual method"),
        (zipped({"t.csv": table(ROWS)})[:-30], "damaged"),
        (zipped({"t.csv": table(ROWS)}, zipfile.ZIP_STORED).replace(b"v,a", b"w,a"), "damaged"),
    ],
    ids=range(5),
)
def test_another_zip_is_refused(load, monkeypatch, form, message):
    monkeypatch.setattr(limits, "ANY_RATIO_UP_TO", 1 << 20)
    with pytest.raises(UserError, match=message):
        load(form)


def test_a_folder_of_parquet_parts_is_one_table(load):
    def parts(folder):
        for k in range(12):
            (place := folder / "year=2030").mkdir(parents=True, exist_ok=True)
            rows = slice(5 * k, 5 * k + 5)
            pq.write_table(pa.table({"a": X[rows, 0], "y": Y[rows]}), place / f"part.{k}.parquet")
        (folder / "_SUCCESS").touch()

    assert_holds(load(parts, label="y", standardize=False), np.column_stack([X[:, 0], np.full(60, 2030)]))


SPELLINGS = {
    "unit": lambda v: f"{v} km/h",
    "glued": lambda v: f"{v}°C",
    "comma": lambda v: f"{v} m²".replace(".", ","),
    "currency": lambda v: f"Rs. {v:,}",
    "brackets": lambda v: f"(${-v:,})" if v < 0 else f"${v:,}",
    "trailing minus": lambda v: f"{abs(v):,}{'-' * int(v < 0)}",
    "trailing minus and currency": lambda v: f"{abs(v):,}{'-' * int(v < 0)} EUR",
}


@pytest.mark.parametrize("head", ["v,a,y\n", ""])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_number_keeps_its_value_in_any_spelling(load, name, head):
    text = table(map(SPELLINGS[name], AMOUNTS), head, sep=";")
    text = text.replace(".", ",") if name == "comma" else text
    assert_holds(load(text, standardize=False), np.column_stack([AMOUNTS, X[:, 0]]))


@pytest.mark.parametrize(
    "codes", ["3A 4B 5A", "3A 4A 5A", "Q1 Q2 Q3", "(1) (2) (3)", "1- 2 2-", "1.6-litre 2.0-litre 2.5-litre"]
)
def test_codes_stay_text(load, codes):
    assert load(table(np.resize(codes.split(), 60))).train.features.shape[1] == 4


@pytest.mark.parametrize("form", ["{}-month", "1{:02}-A", "19{:02}-", "1.{}-litre"])
def test_a_hyphen_is_no_minus(load, form):
    assert load(table(form.format(k % 25) for k in ROWS), standardize=False).train.features.shape[1] == 26


@pytest.mark.parametrize("row", [0, 2, 30])
def test_a_column_of_two_units_is_left_out(load, row):
    cells = [f"{value} {'km/kg' if k == row else 'kmpl'}" for k, value in enumerate(AMOUNTS)]
    assert_holds(load(table(cells), standardize=False), X[:, :1])


def test_classes_keep_their_unit(load):
    assert load(table(X[:, 1], labels=np.array(["36 months", "60 months"])[Y])).classes == ["36 months", "60 months"]


@pytest.mark.parametrize("second", ["degC,kPa,\n", '[m],,\n"How far?",Why?,So?\n'])
def test_more_header_rows_are_skipped(load, second):
    dataset = load(table(X[:, 1], "v,a,y\n" + second), standardize=False)
    assert_holds(dataset, X[:, [1, 0]])
    assert "as part of the header" in dataset.description


@pytest.mark.parametrize(
    ("first", "count"), [("Response,Response,Response", 60), ("rare,rarer,yes", 61), ("?,?,no", 61)]
)
def test_a_first_example_is_never_taken_for_a_header(load, first, count):
    dataset = load(f"v,a,y\n{first}\n" + "often,never,yes\nnever,often,no\n" * 30)
    assert dataset.size + dataset.test.size == count
    assert dataset.classes == ["no", "yes"]


@pytest.mark.parametrize("sep", ["\t", ","])
@pytest.mark.parametrize("strays", [{7: '"so it'}, {7: '"so it', 30: 'is 5"'}, {0: '"it" is'}])
def test_stray_quotes_swallow_no_row(load, strays, sep):
    dataset = load(table([strays.get(k, f"word {k}") for k in ROWS], sep=sep), standardize=False)
    assert_holds(dataset, X[:, :1])


def test_a_quoted_cell_may_still_hold_a_line_break(load):
    assert_holds(
        load(table([f'"word\n{k}"' if k == 9 else f"w{k}" for k in ROWS], sep="\t"), standardize=False), X[:, :1]
    )


@pytest.mark.parametrize("save", [npz, lambda file, **arrays: scipy.io.savemat(file, arrays, appendmat=False)])
def test_nan_in_an_array_gets_its_columns_mean(load, save):
    missing = ROWS % 20 == 3
    gaps, filled = X.copy(), X.copy()
    gaps[missing, 1], filled[missing, 1] = np.nan, X[TRAIN[~missing[TRAIN]], 1].mean()
    assert_holds(load(lambda file: save(file, X=gaps, y=Y), standardize=False), filled)


@pytest.mark.parametrize(
    "names", ["X y Xtest ytest", "Xtr Ytr Xte Yte", "train_data train_labels test_data test_labels"]
)
def test_a_files_own_test_set_is_found_by_its_names(load, names):
    arrays = dict(zip(names.split(), (X[:35], Y[:35], X[35:], Y[35:]), strict=True), extra=np.ones(3))
    dataset = load(lambda file: npz(file, **arrays), standardize=False)
    np.testing.assert_array_equal(dataset.test.features, X[35:])
    assert dataset.size == 35
    assert "left out the variables extra" in dataset.description


def test_a_prediction_reads_units_and_header_rows_as_training_did(run, tmp_path):
    (file := tmp_path / "t.csv").write_text(table([f"{v} kg" for v in AMOUNTS], "v,a,y\nmass,cm,\n", 1 * (AMOUNTS > 0)))
    predictor = load_predictor(run(f"dataset=file dataset.path={file}", base="wandb.mode=disabled evaluations=1").path)
    for text in ("a,v\ncm,mass\n0,-3000 kg\n0,4000 kg\n", "-3000 kg,NA\n4000,0\n"):
        file.write_text(text)
        assert predictor.predict(file) == ["0", "1"]


@pytest.mark.parametrize("margin", [0, 2])
@pytest.mark.parametrize("last", [7, "#DIV/0!"])
def test_a_workbook_has_the_cells_that_openpyxl_finds(tmp_path, last, margin):
    book = openpyxl.Workbook()
    book.active.append(["count", "share", "day", "moment", "hour", "flag", "word"])
    for k in range(1, 9):
        book.active.append(
            [k, k / 3, date(2030, 1, k), datetime(2030, 1, k, 5, 30), time(k), k > 4, None if k % 2 else " a"]
        )
    book.active.append([last] * 7)
    book.create_sheet("Empty", 0)
    book.active = 1
    book.active.move_range(book.active.dimensions, rows=margin, cols=margin)
    book.save(file := tmp_path / "t.xlsx")
    found = workbook.read_workbook(file)
    sheet = openpyxl.load_workbook(file).active.iter_rows(min_row=margin + 1, min_col=margin + 1, values_only=True)
    expected = [["" if value in (None, "#DIV/0!") else str(value).strip() for value in row] for row in sheet]
    expected = [row for row in expected if any(row)]
    assert list(map(found.row, range(found.height))) == expected
    assert found.lines.tolist() == [margin + 1 + k for k in range(len(expected))]


def test_a_far_cell_is_refused_only_if_it_is_filled(tmp_path):
    book = openpyxl.Workbook()
    for k in range(20):
        book.active.append([k, f"word {k}"])
    book.active["XFD1048576"].number_format = "0.0"
    book.save(file := tmp_path / "t.xlsx")
    assert workbook.read_workbook(file).height == 20
    book.active["XFD1048576"] = 1
    book.save(file)
    with pytest.raises(UserError, match=r"spans 1,048,576 rows and 16,384 columns\. Clear any stray cells"):
        workbook.read_workbook(file)


def test_a_damaged_first_example_is_not_taken_for_a_header(load):
    with pytest.raises(UserError, match="line 1: this could be a header or an example"):
        load("#DIV/0!,3,no\n" + "".join(f"{k / 7},{k % 5},{['no', 'yes'][k % 2]}\n" for k in ROWS))
