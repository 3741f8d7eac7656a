"""Runs on files that today's rules would read otherwise. Release d4a5c4c wrote them, by running this file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from running import train_command, train_in_process
from saving import X, Y, libsvm, save

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

STORED = Path(__file__).parent / "format1" / "files"
KEYS = "dataset=file optimizer=svrg optimizer.lr=0.1 batch_size=12 model.hidden=[2] evaluations=1 wandb.mode=disabled"
_LABELS = np.where(np.arange(60) % 10, np.array(["no", "yes", "Yes"])[Y * (1 + np.arange(60) % 2)], "NA")
_ROWS = list(enumerate(zip(X[:, 0], np.resize(["male", "Male", "female"], 60), _LABELS, strict=True)))
FILES = {
    "ids_and_spellings": "id,a,sex,y\n" + "".join(f"{k},{a},{sex},{y}\n" for k, (a, sex, y) in _ROWS),
    "quotes_and_a_stray_byte": b"# \xb5,b,y\n" + "".join(f"{a},{k % 4},'{y}é'\n" for k, (a, _, y) in _ROWS).encode(),
    "semicolons": "".join(f"{a},{k % 2};{k % 3};{k % 2},{Y[k]}\n" for k, (a, _, _) in _ROWS),
    "unscaled": libsvm(x=X * [1, 30, 1, 1]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_stored_run_keeps_its_reading(name, tmp_path):
    expected = json.loads((STORED / "expected.json").read_text())[name]
    folder = RunFolder(shutil.copytree(STORED / name, tmp_path / name))
    file = save(tmp_path / "data", FILES[name])
    encoding = "dataset.encoding=cp1252" * (name == "quotes_and_a_stray_byte")  # which that release guessed
    as_utf8 = save(tmp_path / "as_utf8", file.read_bytes().decode("cp1252").encode())
    assert sdlbfgs.load_predictor(folder.path)(as_utf8) == expected["labels"]
    for passes in (9, 12):  # the second time, from a checkpoint of today's format
        done = train_command(f"resume={name} dataset.path=data {encoding} budget.passes={passes}", tmp_path)
        assert done.returncode == 0, done.stderr
        assert "Warning: the file" not in done.stdout
    assert folder.read_result()["train_loss"] == pytest.approx(expected["train_loss"], rel=1e-5)


def test_a_stored_run_goes_on_with_a_warning_if_its_file_now_gives_other_examples(tmp_path):
    folder = RunFolder(shutil.copytree(STORED / "ids_and_spellings", tmp_path / "run"))
    lines = FILES["ids_and_spellings"].splitlines(keepends=True)
    save(tmp_path / "data", "".join(lines[:40]))
    done = train_command("resume=run dataset.path=data budget.passes=15", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "its test rows may have been trained on" in done.stdout
    assert folder.read_result()["status"] == "finished"
    save(tmp_path / "data", "".join(lines))
    assert "has changed since this run began" in train_command("resume=run budget.passes=20", tmp_path).stderr


def test_a_stored_svm_without_calibration_has_the_probabilities_of_its_loss():
    predictor = sdlbfgs.load_predictor(STORED / "unscaled")
    scores = predictor.model(torch.from_numpy(X).float()).detach().numpy().ravel()
    np.testing.assert_allclose(predictor.predict_proba(X)[:, 1], (1 + np.tanh(scores)) / 2, atol=1e-6)


def store():
    from sdlbfgs.training import composing

    composing.make_paths_absolute = lambda values: None
    expected = {}
    for name, contents in FILES.items():
        file = save(Path("data"), contents)
        for passes in (12, 6):
            shutil.rmtree(STORED / name, ignore_errors=True)
            folder = train_in_process(f"{KEYS} dataset.path=data budget.passes={passes}", STORED / name)
            expected.setdefault(name, {"train_loss": folder.read_result()["train_loss"]})
        expected[name]["labels"] = sdlbfgs.load_predictor(folder.path)(file)
        for unneeded in (folder.curves_file, folder.path / ".lock", file):
            unneeded.unlink()
    (STORED / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    store()
