"""Regression from a file, probabilities, and the warnings of both."""

import csv

import numpy as np
import pytest
from running import assert_refused, assert_same_run, succeeds, train_command
from saving import X, Y, save, table
from sklearn import datasets
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sdlbfgs
from sdlbfgs import load_predictor

FILE = "dataset=file optimizer=sdlbfgs_auto wandb.mode=disabled evaluations=1"


def as_csv(file, features, targets):
    np.savetxt(file, np.column_stack([features, targets]), "%.10g", ",")
    return file


def test_a_small_noisy_table_is_fitted_as_well_as_by_ridge_regression(run, tmp_path):
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    train, test = as_csv(tmp_path / "train.csv", x[:342], y[:342]), as_csv(tmp_path / "test.csv", x[342:], y[342:])
    folder = run(f"dataset.path={train} dataset.test_path={test}", base=FILE)
    done = train_command(f"{folder.path} {test}", tmp_path, name="predict")
    predictions = np.array(done.stdout.split(), dtype=float)
    result = folder.read_result()
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3))).fit(x[:342], y[:342])
    assert result["test_r2"] == pytest.approx(r2_score(y[342:], predictions), abs=1e-5)
    assert result["test_rmse"] == pytest.approx(root_mean_squared_error(y[342:], predictions), rel=1e-5)
    assert result["test_r2"] > ridge.score(x[342:], y[342:]) - 0.05
    assert float(done.stderr.split()[1]) == pytest.approx(result["test_rmse"], rel=1e-5)
    assert sdlbfgs.load_predictor(folder.path).classes is None
    assert_refused(train_command(f"--probabilities {folder.path} {test}", tmp_path, name="predict"), "regression")


def test_a_large_nonlinear_table_gets_the_network(run, tmp_path):
    file = as_csv(tmp_path / "train.csv", *datasets.make_friedman1(2000, noise=1, random_state=0))
    x, y = datasets.make_friedman1(1000, noise=1, random_state=1)
    assert r2_score(y, sdlbfgs.load_predictor(run(f"dataset.path={file}", base=FILE).path)(x)) > 0.9


@pytest.mark.with_pictures
def test_a_regression_resumes_with_its_choice_and_is_reported(run, tmp_path):
    file = as_csv(tmp_path / "train.csv", X, X[:, 0] + X[:, 1] / 3)
    base = f"{FILE} optimizer=svrg optimizer.lr=0.1 batch_size=12 dataset.path={file} model.hidden=[]"
    whole, cut = (run(f"budget.passes={passes}", base=base) for passes in (12, 6))
    assert "test R²" in succeeds(f"resume={cut.path} budget.passes=12", tmp_path)
    assert cut.read_result()["test_rmse"] == whole.read_result()["test_rmse"] == cut.read_rows()[-1]["test_rmse"]
    succeeds(str(tmp_path), tmp_path, name="report")
    assert "Test R²" in (tmp_path / "report/index.html").read_text()


def test_a_given_regularizer_is_not_chosen_anew(run, tmp_path):
    base = f"{FILE} dataset.path={as_csv(tmp_path / 'train.csv', X, X[:, 0] + X[:, 1] / 3)} model.l2=0.01"
    assert_same_run(run("", base=base), run("model=mlp", base=base))


def test_unscaled_libsvm_learns_and_its_probabilities_are_calibrated(run, tmp_path):
    x, y = datasets.load_breast_cancer(return_X_y=True)
    new = np.arange(len(y)) % 4 == 0
    datasets.dump_svmlight_file(x[~new], y[~new], str(tmp_path / "train.svm"))
    folder = run(f"dataset.path={tmp_path}/train.svm", base=FILE)
    predictor = sdlbfgs.load_predictor(folder.path)
    odds = predictor.predict_proba(x[new])
    assert np.mean(odds.argmax(axis=1) == y[new]) >= 0.93
    assert np.mean((odds[:, 1] - y[new]) ** 2) < 0.05
    assert [predictor.classes[k] for k in odds.argmax(axis=1)] == predictor(x[new])


@pytest.mark.parametrize("features", [3, 400])
def test_probabilities_on_noisy_labels_are_not_sure_of_themselves(run, tmp_path, features):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, features))
    y = rng.random(3000) < 1 / (1 + np.exp(-1.5 * x[:, 0]))
    folder = run(f"dataset.path={as_csv(tmp_path / 'train.csv', x[:1000], y[:1000])}", base=FILE)
    odds = sdlbfgs.load_predictor(folder.path).predict_proba(x[1000:])
    assert odds.max(axis=1).mean() == pytest.approx(np.mean(odds.argmax(axis=1) == y[1000:]), abs=0.06)


def test_the_command_prints_probabilities_under_the_classes(run, tmp_path):
    labels = np.array(["=low", '"a, b"', "-1"])[np.digitize(X[:, 0], [-2, 2])]
    file = save(tmp_path / "train.csv", "".join(f"{a},{b},{c}\n" for a, b, c in zip(*X.T[:2], labels, strict=True)))
    folder = run(f"dataset.path={file}", base=FILE)
    printed = train_command(f"--probabilities {folder.path} {file}", tmp_path, name="predict").stdout
    header, *rows = csv.reader(printed.splitlines())
    predictor = sdlbfgs.load_predictor(folder.path)
    assert header == ["-1", "'=low", "a, b"]
    assert predictor.classes == ["-1", "=low", "a, b"]
    np.testing.assert_allclose(np.array(rows, dtype=float), predictor.predict_proba(file), rtol=1e-8)
    np.testing.assert_allclose(np.array(rows, dtype=float).sum(axis=1), 1)


def test_predicting_takes_other_spellings_and_warns_of_new_values(run, tmp_path):
    file = save(tmp_path / "train.csv", "sex,y\n" + "male,0\nfemale,1\n" * 20)
    predictor = sdlbfgs.load_predictor(run(f"dataset.path={file}", base=FILE).path)
    with pytest.warns(UserWarning, match=r"column 1 \('sex'\): 2 of 4 rows .* never saw \('other'\)"):
        assert predictor(save(tmp_path / "new.csv", "sex\nMale\nFEMALE\nother\nother\n"))[:2] == ["0", "1"]


@pytest.mark.parametrize(("targets", "constant"), [(Y, "majority class"), (X[:, 0], "mean")])
def test_a_model_that_learnt_nothing_says_so(tmp_path, targets, constant):
    as_csv(tmp_path / "train.csv", np.ones(60), targets)
    done = train_command(f"{FILE} dataset.path=train.csv model.hidden=[]", tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"Warning: The model does no better than always giving the {constant}" in done.stderr


def test_a_model_that_learnt_something_does_not(run, tmp_path):
    assert "warning" not in run(f"dataset.path={save(tmp_path / 'train.csv', table())}", base=FILE).read_result()


def test_the_model_is_chosen_once_for_the_same_rows_and_never_for_a_given_l2(run, tmp_path, monkeypatch):
    file = tmp_path / "t.csv"
    np.savetxt(file, np.random.default_rng(77).normal(size=(40, 2)), delimiter=",")
    calls = []
    chosen = {"hidden": [], "l2": 0.5, "activation": "tanh"}
    monkeypatch.setattr("sdlbfgs.training.run.build.choose", lambda *_: calls.append(1) or (chosen, ""))
    base = f"dataset=file dataset.path={file} budget.steps=1 evaluations=1 wandb.mode=disabled"
    folders = [run(overrides, base) for overrides in ("optimizer=sgd", "optimizer=adam", "model.l2=1e-4")]
    assert [load_predictor(folder.path).model.l2 for folder in folders] == [0.5, 0.5, 1e-4]
    assert len(calls) == 1
