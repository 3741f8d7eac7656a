import gzip

import numpy as np
import pytest
import scipy.sparse
from loading import TRAIN, assert_holds, standardized
from saving import DENSE, SPARSE, X, Y, arff, libsvm, npz, save, table
from sklearn.feature_extraction.text import TfidfTransformer

from sdlbfgs.data import limits
from sdlbfgs.data.split import split_rows
from sdlbfgs.errors import UserError


@pytest.mark.parametrize("form", DENSE)
def test_a_dense_table_is_read_however_it_is_saved(load, form):
    assert_holds(load(DENSE[form]), standardized(X))


@pytest.mark.parametrize("form", SPARSE)
def test_a_sparse_table_is_read_however_it_is_saved(load, form):
    dataset = load(SPARSE[form])
    assert scipy.sparse.issparse(dataset.train.features)
    assert_holds(dataset, X)


@pytest.mark.parametrize("label", ["y", "Y", 1, 0, -5])
def test_the_label_column_by_name_or_number(load, label):
    assert_holds(load(table(first=True), label=label), standardized(X))


def test_the_split_is_stratified_and_seeded():
    labels = np.repeat([0, 1, 2], [50, 10, 1])
    train, test = split_rows(labels, 0.2, 0)
    assert np.bincount(labels[test]).tolist() == [10, 2]
    assert sorted([*train, *test]) == list(range(61))
    assert test.tolist() == split_rows(labels, 0.2, 0)[1].tolist()
    assert test.tolist() != split_rows(labels, 0.2, 1)[1].tolist()


def test_it_says_what_it_read(load):
    first_line = load(table(labels=["no", "yes"])).description.splitlines()[0]
    assert first_line == "Read my-images: 60 rows, 4 features, labels from column 5 ('y'), 2 classes: no, yes."


def test_text_columns_and_missing_cells(load):
    rows = [f"id{k},{'' if k == 3 else X[k, 0]},{['red', 'blue'][k % 2]},{Y[k]}\n" for k in range(60)]
    dataset = load("id,size,colour,y\n" + "".join(rows), standardize=False)
    size = np.where(np.arange(60) == 3, X[np.setdiff1d(TRAIN, 3), 0].mean(), X[:, 0])
    assert_holds(dataset, np.column_stack([size, np.arange(60) % 2, 1 - np.arange(60) % 2]))
    for note in ("left out column 1", "one-hot text in column 3", "1 missing"):
        assert note in dataset.description


@pytest.mark.parametrize("test", [X[:, :2], np.column_stack([X, X])], ids=["narrower", "wider"])
def test_a_libsvm_test_file_gets_the_training_width(load, test):
    expected = np.column_stack([test, np.zeros_like(X)])[:, :4]
    np.testing.assert_array_equal(load(libsvm(), libsvm(x=test)).test.features.toarray(), expected)


def test_a_test_file_counts_from_where_the_training_file_does(load):
    test = X * [0, 1, 1, 1]
    np.testing.assert_array_equal(load(libsvm(0), libsvm(0, x=test)).test.features.toarray(), test)


def test_tfidf_is_fitted_on_the_training_rows(load):
    counts = np.abs(4 * X)
    expected = TfidfTransformer(sublinear_tf=True).fit(counts[TRAIN]).transform(counts).toarray()
    assert_holds(load(libsvm(x=counts), weighting="tfidf"), expected)


def test_some_labels_against_the_rest(load):
    labels = np.where(Y, np.array(["a", "b"])[np.arange(60) % 2], np.array(["c", "d"])[np.arange(60) % 2])
    dataset = load(lambda file: npz(file, X=X, y=labels), positive=["a", "b"])
    assert dataset.classes == ["not a|b", "a|b"]
    assert_holds(dataset, standardized(X))


def cut_short(form):
    return lambda file: file.write_bytes(save(file, form).read_bytes()[:-60])


@pytest.mark.parametrize(
    ("form", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("a,b,y\n", {}, "header and no rows"),
        (table() + "1,2\n", {}, "line 62: it has 2 cells"),
        (table() + "1,2,3,4,0,6\n", {}, "line 62: it has 6 cells"),
        (table() + '1,2,3,"4', {}, "line 62: a quote is not closed"),
        (table() + "1,inf,3,4,0\n", {}, r"line 62, column 2 \('größe'\): 'inf' is not a finite"),
        (table() + "1,2,1e999,4,0\n", {}, "line 62, column 3"),
        (table() + "1,2,three,4,0\n", {}, "line 62, column 3"),
        (table(labels=["", "NA"]), {}, "has no labels"),
        (table() + "1,2,3,4,much\n", {"task": "regression"}, "line 62: the target 'much' is not a finite number"),
        (table(labels="11"), {"task": "regression"}, "is 1 in every training row"),
        (table().replace(",y\n", "\n", 1), {}, "line 1: it has 4 cells"),
        (libsvm(labels=("0:0.5", "1:2"), start=2), {}, r"line 1: .* weights"),
        (libsvm() + "1:0.5 2:1\n", {}, r"line 61: .* weights"),
        (libsvm(x=X[:, :2] + 99).replace(" 2:", " cost 2:"), {}, "line 1: 'cost' is not index:value"),
        (libsvm(middle="7 "), {}, "line 1: '7' is not index:value. Remove that stray word"),
        (libsvm(labels=("1, 2", "3, 4")), {}, "line 1: .*several"),
        (arff().replace("@data", "@date"), {}, "line 8: this is no plain @attribute"),
        (arff() + "1,2\n", {}, "line 69: it has 2 cells"),
        (arff() + "{9 1}\n", {}, "line 69: '9 1' is not an index"),
        (table(labels="11"), {}, "one class only"),
        (table(), {"label": "z"}, "no column 'z'. Set dataset.label to one of a, größe"),
        ("a,y\n" + "".join(f"{k / 3},name{k}\n" for k in range(30)), {}, "not classes"),
        (table(), {"positive": "7"}, "no label '7'"),
        (table(), {"test": table(labels="02")}, "label '2' is not among"),
        (table(), {"test": table(header="abcdy")}, "no column 'größe'"),
        ("a;y\n1,234;0\n2,345;1\n", {}, "dataset.decimal"),
        ("x,1,2,0\n" + "3,1,2,0\n4,1,2,1\n" * 5, {}, "dataset.header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "unknown format"),
        ('{"a": [1, 2]}', {}, "unknown format"),
        ('{\n  "a": 1,\n  "y": 0\n}', {}, "unknown format"),
        (DENSE["JSON Lines"] + '{"a": 1, "b\n{"a": 2}\n', {}, "line 61: .* is not one whole JSON object"),
        (DENSE["JSON Lines"] + "[1, 2]\n", {}, "line 61: .* is not one whole JSON object"),
        ('{"a": 1,\n' + DENSE["JSON Lines"], {}, "line 1: .* is not one whole JSON object"),
        (lambda file: file.write_bytes(save(file, DENSE["xls"]).read_bytes()[:3000]), {}, "damaged, truncated"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(2000), {}, "not a workbook"),
        (libsvm() + f"1 {2**40}:1\n", {}, "line 61: index 1099511627776"),
        (libsvm() + "1 2:inf\n", {}, "line 61: index 2 has inf"),
        (libsvm() + "1 2:1 3:", {}, "line 61: '3:' is not index:value"),
        (libsvm() + "1,2 2:1\n", {}, "line 61: the label '1,2' is not one class"),
        (libsvm(), {"test": libsvm(0)}, "first_index=0"),
        (lambda file: npz(file, X=np.where(X > 9, np.inf, X), y=Y), {}, r"X, row \d+, column \d: inf"),
        (lambda file: npz(file, X=X, y=Y.astype(object)), {}, "pickled"),
        (lambda file: npz(file, A=X, B=X, y=Y), {}, "A and B could each be the features"),
        (lambda file: npz(file, X=X, y=Y[1:]), {}, "60 rows, and y 59"),
        *(
            (cut_short(DENSE[name]), {}, "truncated")
            for name in ("npz", "MATLAB 5", "MATLAB 7.3", "CSV as gz", "Parquet", "JSON Lines")
        ),
        (cut_short(DENSE["IDX"]), {}, "header promises"),
        (lambda file: None, {}, "No such file"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(load, tmp_path, form, keys, message):
    with pytest.raises(UserError, match=message) as error:
        load(form, **keys)
    assert str(tmp_path) in str(error.value)
    assert "\n" not in str(error.value)


def test_an_archive_that_unpacks_without_end_is_refused(load, monkeypatch):
    monkeypatch.setattr(limits, "ANY_RATIO_UP_TO", 1 << 20)
    with pytest.raises(UserError, match="unpacks to over 200 times"):
        load(gzip.compress(b"1,2,0\n" * 1_000_000))
