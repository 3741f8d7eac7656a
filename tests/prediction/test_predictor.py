import shutil

import numpy as np
import pytest
import scipy.sparse
import torch
from running import assert_refused, train_command, weights
from saving import DENSE, SPARSE, X, Y, libsvm, save, table
from sklearn import datasets
from sklearn.model_selection import train_test_split

import sdlbfgs

FILE = "dataset=file optimizer=sdlbfgs_auto wandb.mode=disabled evaluations=1"


@pytest.fixture
def trained(run, tmp_path):
    def train(form, overrides=""):
        file = save(tmp_path / "my-images", form)
        folder = run(f"dataset.path={file} {overrides}", base=FILE)
        file.unlink()
        return folder

    return train


@pytest.mark.parametrize("name", ["breast_cancer", "digits"])
def test_from_a_table_to_predictions(trained, tmp_path, name):
    data = getattr(datasets, f"load_{name}")()
    rows = np.column_stack([data.data.astype(str), data.target_names.astype(str)[data.target]])
    train, test = train_test_split(rows, random_state=0, stratify=data.target)
    np.savetxt(tmp_path / "test.csv", test, "%s", ",")
    folder = trained(lambda file: np.savetxt(file, train, "%s", ","), f"dataset.test_path={tmp_path}/test.csv")
    accuracy = folder.read_result()["test_accuracy"]
    assert accuracy >= 0.95

    done = train_command(f"{folder.path} test.csv", tmp_path, name="predict")
    assert done.returncode == 0, done.stderr
    assert done.stderr == f"accuracy {accuracy:.6f}\n"
    assert np.mean(done.stdout.splitlines() == test[:, -1]) == accuracy
    np.savetxt(tmp_path / "bare.csv", test[:, :-1], "%s", ";")
    bare = train_command(f"{folder.path} bare.csv", tmp_path, name="predict")
    assert bare.stdout == done.stdout
    assert bare.stderr == ""


def test_a_prediction_is_the_svm_by_hand_from_any_form(trained, tmp_path):
    folder = trained(libsvm(labels=("-1", "+1")))
    scores = X @ weights(folder)["weight"].numpy() + weights(folder)["bias"].item()
    copy = shutil.copy(folder.checkpoint_file, tmp_path)
    shutil.rmtree(folder.path)
    predictor = sdlbfgs.load_predictor(copy)
    expected = np.where(scores > 0, "+1", "-1").tolist()
    assert np.mean((scores > 0) == Y) > 0.9
    for data in (X, torch.tensor(X), X.tolist(), scipy.sparse.coo_matrix(X)):
        assert predictor.predict(data) == expected
    for form in (table(), DENSE["npz"], SPARSE["unsorted"], SPARSE["MATLAB 7.3"], libsvm(labels=("", ""), end=" 9:1")):
        assert predictor.predict(save(tmp_path / "new", form)) == expected


def test_columns_are_found_by_name_and_one_row_is_enough(trained, tmp_path):
    predictor = sdlbfgs.load_predictor(trained(table(labels=["no", "sí"])).path)
    expected = predictor.predict(X)
    assert set(expected) == {"no", "sí"}
    assert predictor.predict(save(tmp_path / "new", table(";", ",", first=True))) == expected
    assert predictor.predict(save(tmp_path / "new", ",".join(map(str, X[0])))) == expected[:1]


def test_sparse_rows_stay_sparse_in_the_network(trained):
    rows = "".join(f"{k % 3} {k % 3 + 1}:1 {k + 9}:0.1 20000:1\n" for k in range(90))
    folder = trained(rows, "model.hidden=[4]")
    assert folder.read_result()["test_accuracy"] == 1
    assert sdlbfgs.load_predictor(folder.path).predict(scipy.sparse.eye(3, 20000)) == ["0", "1", "2"]


@pytest.mark.parametrize("accelerator", ["cpu", "auto"])
def test_a_model_that_cannot_fit_in_memory_is_refused(trained, accelerator):
    if accelerator == "auto" and (torch.cuda.is_available() or torch.backends.mps.is_available()):
        pytest.skip("auto takes this machine's GPU, whose memory is not checked")
    with pytest.raises(sdlbfgs.UserError, match="parameters and their history need"):
        trained(libsvm() + "2 999999999:1\n", f"trainer.accelerator={accelerator}")


def test_bad_arguments_get_one_line(trained, tmp_path):
    folder = trained(table())
    save(tmp_path / "narrow.csv", "1,2\n3,4\n")
    for arguments, message in (("nowhere x", "holds no run"), ("{} x", "No such file"), ("{} narrow.csv", "2 columns")):
        assert_refused(train_command(arguments.format(folder.path), tmp_path, name="predict"), message)
