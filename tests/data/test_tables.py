"""What the rules make of awkward tables."""

import gzip
import sys
import uuid
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from loading import TRAIN, assert_holds, standardized
from saving import X, Y, json_lines, libsvm, npz, records, workbook, xls
from sklearn.preprocessing import normalize

from sdlbfgs.data import limits
from sdlbfgs.errors import UserError

ROWS = np.arange(60)
DAYS = [datetime(2030, 11, 20, 13, 30) + timedelta(days=k % 25) for k in range(60)]


def with_column(cells, name="extra", labels=Y, sep=","):
    rows = zip([name, *cells], ["a", *X[:, 0]], ["y", *labels], strict=True)
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("marker", ["NaN", "nan", ".", "unknown"])
def test_a_missing_number_gets_the_mean(load, marker):
    missing = ROWS % 20 == 3
    dataset = load(with_column(np.where(missing, marker, X[:, 1].astype(str))), standardize=False)
    filled = np.where(missing, X[TRAIN[~missing[TRAIN]], 1].mean(), X[:, 1])
    assert_holds(dataset, np.column_stack([filled, X[:, 0]]))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+01:00", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d/%m/%Y", "%d-%b-%Y"]
)
def test_a_date_is_one_number(load, form):
    dataset = load(with_column([day.strftime(form) for day in DAYS]))
    np.testing.assert_allclose(dataset.train.features[:, 0], standardized(ROWS % 25)[TRAIN], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("n", ROWS + 1),
        ("n", 900 + ROWS + ROWS // 10),
        ("n", ROWS * 7 % 60),
        ("PassengerId", ROWS * 37 % 101),
        ("#", ROWS * 37 % 101),
        ("Unnamed: 0.1", ROWS % 30),
        ("ticket", [f"A/{k}" if k % 4 == 0 else 1000 + k * k for k in ROWS]),
    ],
)
def test_row_numbers_and_codes_are_left_out(load, name, cells):
    dataset = load(with_column(cells, name))
    assert_holds(dataset, standardized(X[:, :1]))
    assert f"left out column 1 ({name!r})" in dataset.description


@pytest.mark.parametrize(
    ("name", "cells", "keys"),
    [("year", ROWS + 1960, {}), ("paid", ROWS * 37 % 101, {}), ("shop_id", ROWS % 7, {}), ("t", ROWS, {"keep": "t"})],
)
def test_other_whole_numbers_stay(load, name, cells, keys):
    assert_holds(load(with_column(cells, name), **keys), standardized(np.column_stack([cells, X[:, 0]])))


@pytest.mark.parametrize(("header", "rows"), [("0,1,2", 60), ("0,1,y", 60), ("0,1,1", 61)])
def test_a_short_header_of_pandas(load, header, rows):
    assert f" {rows} rows, 2 features" in load(with_column(X[:, 1]).replace("extra,a,y", header)).description


def test_a_first_row_of_whole_numbers_that_happens_to_count_is_data(load):
    for first in ("0,1,2\n", "60,2,1\n"):
        assert " 61 rows" in load(first + "".join(f"{k % 5},{k % 7},{k % 3}\n" for k in ROWS)).description


@pytest.mark.parametrize("sep", [",", " ", "\t", "|"])
@pytest.mark.parametrize("cell", ["[{};2;3]", "a{};b;c"])
def test_semicolons_in_a_cell_do_not_part_it(load, sep, cell):
    text = with_column([cell.format(k % 2) for k in ROWS], sep=sep).partition("\n")[2]
    assert_holds(load(text, standardize=False), np.column_stack([1 - ROWS % 2, ROWS % 2, X[:, 0]]))


@pytest.mark.parametrize(
    ("sep", "cell"), [("\t", "Ward {}"), (",", "{} High Street"), (";", "Ann, {}"), ("\t", "{}, 2")]
)
def test_spaces_and_commas_in_a_cell_do_not_part_it(load, sep, cell):
    text = with_column([cell.format(k % 2) for k in ROWS], sep=sep).partition("\n")[2]
    assert_holds(load(text, standardize=False), np.column_stack([1 - ROWS % 2, ROWS % 2, X[:, 0]]))


def test_times_of_day_do_not_make_a_table_libsvm(load):
    text = "".join(f"{X[k, 0]} {k % 7} 9:{k % 4 * 15:02} 17:30 {Y[k]}\n" for k in ROWS)
    assert "labels from column 5" in load(text, header=False).description


@pytest.mark.parametrize(
    ("spellings", "values"),
    [
        (["New York", "new york", "NewYork", "'New York'", "New York.", "New York", "Ulm"], ["New York", "Ulm"]),
        (["y", "Y", "n", "y"], ["n", "y"]),
        (["a", "A", "b", "B", "c"], ["A", "B", "a", "b", "c"]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"]),
        (["a", "b", "c"] * 19 + ["A"], ["a", "b", "c"]),
    ],
)
def test_spellings_are_one_value_unless_the_file_uses_both(load, spellings, values):
    cells = [spellings[k % len(spellings)] for k in ROWS]
    dataset = load(with_column(cells, labels=cells))
    assert dataset.classes == dataset.preprocessing.columns.kinds[0] == values


@pytest.mark.parametrize(("labels", "positive", "count"), [("aAbB", "a", 15), (["yes", "Yes", "no"], "yes", 40)])
def test_the_positive_label_goes_by_the_same_rule(load, labels, positive, count):
    dataset = load(with_column(X[:, 1], labels=np.resize(list(labels), 60)), positive=positive)
    assert dataset.train.targets.sum() + dataset.test.targets.sum() == count


def test_a_test_file_may_spell_labels_otherwise_and_have_new_values(load):
    test = with_column(np.resize(["RED", "green", "blue"], 60), labels=np.array(["No.", "Yes."])[Y])
    dataset = load(with_column(np.resize(["red", "blue"], 60), labels=np.array(["no", "yes"])[Y]), test)
    assert dataset.test.targets.tolist() == Y.tolist()
    assert dataset.test.features[:3, :2].tolist() == [[0, 1], [0, 0], [1, 0]]
    assert "column 1 ('extra'): 20 of 60 rows have a value that training never saw ('green')" in dataset.description


@pytest.mark.parametrize(
    ("labels", "rows", "classes"),
    [
        *((["no", "yes", marker], 40, ["no", "yes"]) for marker in ("NA", "", "?", "nan")),
        (["0", "1", "."], 40, ["0", "1"]),
        (["+", "-", "None"], 60, ["+", "-", "None"]),
        (["AF", "AS", "EU", "NA"], 60, ["AF", "AS", "EU", "NA"]),
    ],
)
def test_rows_without_a_label_are_dropped(load, labels, rows, classes):
    dataset = load(with_column(X[:, 1], labels=np.resize(labels, 60)))
    assert dataset.classes == classes
    assert f" {rows} rows" in dataset.description
    assert ("dropped 20 rows" in dataset.description) == (rows == 40)


def test_a_files_own_split_survives_dropped_rows(load):
    split = {"trainIdx": ROWS[:40] + 1, "testIdx": ROWS[40:] + 1}
    dataset = load(lambda file: npz(file, X=X, y=np.where(ROWS % 10, Y, np.nan), **split), standardize=False)
    np.testing.assert_array_equal(dataset.test.features, X[40:][ROWS[40:] % 10 > 0])


@pytest.mark.parametrize(
    ("labels", "keys", "classes"),
    [
        (X[:, 2], {}, None),
        (ROWS % 25 * 50 + 400, {}, None),
        ([f'"${k * 1111:,}.50"' for k in ROWS], {}, None),
        (ROWS % 3, {"task": "regression"}, None),
        (ROWS % 25 + 1, {}, 25),
        (ROWS % 2 + 0.5, {}, 2),
        (ROWS % 25 * 50, {"task": "classification"}, 25),
    ],
)
def test_labels_are_classes_or_amounts(load, labels, keys, classes):
    dataset = load(with_column(X[:, 1], labels=labels), **keys)
    assert (dataset.classes and len(dataset.classes)) == classes
    assert bool(keys) or classes == 2 or "dataset.task=" in dataset.description


def test_targets_are_standardized_from_the_training_rows(load):
    dataset = load(with_column(X[:, 1], labels=X[:, 2]), with_column(X[:, 1], labels=X[:, 3] + 9))
    np.testing.assert_allclose(dataset.test.targets, (X[:, 3] + 9 - X[:, 2].mean()) / X[:, 2].std())


@pytest.mark.parametrize("size", [1e3, 1e-4])
def test_badly_scaled_sparse_columns_are_scaled_and_stay_sparse(load, size):
    full, rare = size * (X[:, 0] + 50), size * np.where(ROWS % 6, 0, X[:, 1] + 20)
    dataset = load(libsvm(x=np.column_stack([full, rare])))
    typical = np.sqrt(np.mean(rare[TRAIN][rare[TRAIN] != 0] ** 2))
    assert_holds(dataset, np.column_stack([standardized(full), rare / typical]))
    assert scipy.sparse.issparse(dataset.train.features)
    assert "scaled the columns" in dataset.description


@pytest.mark.parametrize(
    "features",
    [X / 10, X != 0, np.abs(X).round(), normalize(np.add(X, [900, 0, 0, 0]))],
)
def test_well_scaled_sparse_rows_are_left_alone(load, features):
    assert_holds(load(libsvm(x=1.0 * features)), features)


def test_arff_has_categories_that_look_like_numbers_and_sparse_rows(load):
    head = "@relation r\n@attribute 'the size' real\n@attribute k {7,8}\n@attribute y {'not it', it}\n@data\n"
    cells = [[f"0 {X[k, 0]}", *["1 8"] * (k % 2), *["2 it"] * Y[k]] for k in range(60)]
    dataset = load(head + "".join("{" + ", ".join(row) + "}\n" for row in cells), standardize=False, positive="it")
    assert_holds(dataset, np.column_stack([X[:, 0], 1 - ROWS % 2, ROWS % 2]))


def test_parquet_has_types_gaps_and_the_index_of_pandas(load):
    columns = {"day": DAYS, "x": [None, *X[1:, 0]], "y": Y == 1, "__index_level_0__": ROWS * 3}
    metadata = {"pandas": '{"index_columns": ["__index_level_0__"]}'}
    dataset = load(lambda file: pq.write_table(pa.table(columns, metadata=metadata), file))
    assert dataset.classes == ["False", "True"]
    assert "1 missing" in dataset.description
    np.testing.assert_allclose(dataset.train.features[:, 0], standardized(ROWS % 25)[TRAIN], atol=1e-9)


KEYS = [uuid.uuid5(uuid.NAMESPACE_OID, str(k)).bytes for k in ROWS]


@pytest.mark.parametrize("kind", ["uuid", "binary", "large_binary", "fixed", "dictionary"])
def test_a_parquet_column_of_bytes_is_left_out(load, kind):
    if kind == "fixed":
        keys = pa.array(KEYS, pa.binary(16))
    elif kind == "dictionary":
        keys = pa.array(KEYS).dictionary_encode()
    elif hasattr(pa, kind):
        keys = pa.array(KEYS, getattr(pa, kind)())
    else:
        pytest.skip("this pyarrow has no such type")
    dataset = load(lambda file: pq.write_table(pa.table({"a": X[:, 0], "y": Y, "key": keys}), file))
    assert_holds(dataset, standardized(X[:, :1]))
    assert "left out 'key', as UUIDs or other bytes" in dataset.description


def test_parquet_text_that_is_stored_as_bytes_is_read(load):
    labels = pa.array(np.array([b"no", b"yes"])[Y].tolist(), pa.binary())
    assert load(lambda file: pq.write_table(pa.table({"a": X[:, 0], "y": labels}), file)).classes == ["no", "yes"]


def test_bytes_in_one_parquet_part_leave_the_column_out_of_all(load):
    def parts(folder):
        folder.mkdir()
        whole = pa.table({"key": [b""] * 30 + KEYS[30:], "a": X[:, 0], "y": Y})
        pq.write_table(whole[:30], folder / "0.parquet")
        pq.write_table(whole[30:], folder / "1.parquet")

    assert_holds(load(parts), standardized(X[:, :1]))


def test_json_lines_may_lack_keys_and_have_nulls(load):
    objects = records()
    del objects[0]["d"]
    objects[1]["d"] = None
    objects[2] = dict(reversed(objects[2].items()))
    filled = X.copy()
    filled[:2, 3] = X[TRAIN[TRAIN > 1], 3].mean()
    assert_holds(load(json_lines(objects), standardize=False), filled)


def test_json_lines_may_have_truth_values_lists_and_odd_text(load):
    objects = [{"note": f"\ud83d {k}", "a": X[k, 0], "y": bool(Y[k]), "tags": [1] if k else None} for k in range(60)]
    dataset = load(json_lines(objects))
    assert_holds(dataset, standardized(X[:, :1]))
    assert dataset.classes == ["False", "True"]
    assert "left out 'tags', as lists" in dataset.description


def test_nested_objects_are_flattened_and_the_lines_last_plain_key_is_the_label(load):
    objects = [
        {"x": {"a": a, "more": {"b": b}}, "y": int(y), "z": {"c": c}} for (a, b, c, _), y in zip(X, Y, strict=True)
    ]
    assert_holds(load(json_lines(objects), standardize=False), X[:, :3])
    assert "labels from column 4 ('y')" in load(json_lines([{**objects[0], "z": None}, *objects])).description
    assert "labels from column 3 ('z.c')" in load(json_lines(objects), label="z.c").description
    with pytest.raises(UserError, match=r"line 1: two keys give the column 'x\.a'"):
        load(json_lines([{"x.a": 1, **each} for each in objects]))


@pytest.mark.parametrize("line", ["// exported today", "```json"])
def test_text_above_json_lines_is_named_and_they_are_not_read_as_csv(load, line):
    with pytest.raises(UserError, match=r"line 1: .* is not one whole JSON object"):
        load(f"{line}\n" + '{"a": 1, "b": "x", "y": "no"}\n{"a": 2, "b": "z", "y": "yes"}\n' * 20)


def test_a_run_that_left_nested_objects_out_goes_on_without_them(load):
    objects = [{"a": X[k, 0], "b": X[k, 1], "y": int(Y[k])} for k in range(60)]
    first = load(json_lines(objects), standardize=False)
    stored = {"preprocessing": first.preprocessing.state_dict(), "classes": first.classes}
    nested = json_lines([{**each, "z": {"c": k % 7}} for k, each in enumerate(objects)])
    assert_holds(load(nested, stored=stored), X[:, :2])


@pytest.mark.parametrize(
    ("in_features", "label_of", "classes"),
    [
        (True, lambda k: 3 * k, None),
        (False, lambda k: k / 7, None),
        (True, lambda k: k % 2, ["0", "1"]),
        (False, lambda k: k % 2, ["0", "1", "#NULL!"]),
        (False, lambda k: k % 23, [*map(str, range(23)), "#NULL!"]),
    ],
)
def test_a_word_among_numeric_labels_is_missing_unless_it_may_be_a_class(load, in_features, label_of, classes):
    rows = [
        f"{'#NULL!' if in_features and k % 9 == 1 else k * k % 101},{k % 11},{'#NULL!' if k % 7 == 3 else label_of(k)}"
        for k in range(210)
    ]
    dataset = load("\n".join(["a,b,y", *rows]))
    assert dataset.classes == classes
    assert len(dataset.train.targets) + len(dataset.test.targets) == (210 if "#NULL!" in (classes or ()) else 180)


def repeating_parquet(file):
    column = pa.DictionaryArray.from_arrays(np.zeros(1000, "i4"), ["x" * 30_000])
    pq.write_table(pa.table({"a": column, "y": np.arange(1000) % 2}), file, compression="zstd")


def wide_workbook(file):
    book = openpyxl.Workbook()
    for row in range(1, 30):
        book.active.cell(row, 1, 1), book.active.cell(row, 16_000, 1)
    book.save(file)


@pytest.mark.parametrize(
    "form",
    [
        lambda file: pq.write_table(pa.table({"a": np.zeros(500_000), "y": np.zeros(500_000)}), file),
        repeating_parquet,
        wide_workbook,
        gzip.compress(b"PAR1\x15" + bytes(5_000_000)),
        gzip.compress(b"@relation r\n@attribute a real\n@data\n" + b"1\n" * 2_000_000),
        "@relation r\n" + "@attribute a real\n" * 1000 + "@data\n" + "{}\n" * 1000,
        json_lines({f"k{k}": 1} for k in range(1000)),
    ],
    ids=range(7),
)
def test_the_limit_on_unpacking_holds_in_every_format(load, monkeypatch, form):
    monkeypatch.setattr(limits, "ANY_RATIO_UP_TO", 1 << 20)
    with pytest.raises(UserError, match="unpacks to over 200 times"):
        load(form)


@pytest.mark.parametrize("form", [workbook, xls])
def test_a_missing_library_names_its_extra(load, monkeypatch, form):
    monkeypatch.delitem(sys.modules, "sdlbfgs.data.readers.workbook", raising=False)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(UserError, match=r"needs python_calamine.*sdlbfgs\[tables\]"):
        load(form)
