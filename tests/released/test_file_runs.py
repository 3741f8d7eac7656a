"""Runs on files that today's rules would read otherwise. Release d4a5c4c wrote them, by running this file."""

import json
import shutil
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from running import composed, train_command, train_in_process
from saving import X, Y, libsvm, save

import sdlbfgs
from sdlbfgs.data.files import loading
from sdlbfgs.data.files.formats import read_file
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.components import checked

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
    assert folder.read_result()["train_loss"] == pytest.approx(expected["train_loss"], rel=1e-5)


def test_a_run_of_the_third_rules_keeps_its_totals_and_repeated_header(tmp_path):
    rows = [f"{['east', 'west'][k % 2]},{['no', 'yes'][k % 3 % 2]}\n" for k in range(20)]
    repeated = save(tmp_path / "repeated", "".join(["region,y\n", *rows, "region,y\n", *rows]))
    totals = save(tmp_path / "totals", "a,y\n" + "".join(f"{k * k},{k / 4}\n" for k in range(20)) + "2470,47.5\n")
    for file, examples in ((repeated, 40), (totals, 20)):
        keys = composed(f"dataset=file dataset.path={file} dataset.header=true").dataset
        load = partial(checked("dataset", keys), split_seed=0, dtype=np.dtype(float))
        with patch.object(loading, "RULES", 3):
            began = load()
        resumed = load(stored={"preprocessing": began.preprocessing.state_dict(), "classes": began.classes})
        assert resumed.size + resumed.test.size == examples + 1
        assert resumed.train.checksum(0) == began.train.checksum(0)
        later = resumed.preprocessing.as_matrix(read_file(file, resumed.preprocessing.hints, np.dtype(float)))
        assert len(later.features) == examples + 1
        anew = load()
        assert anew.size + anew.test.size == examples


def test_a_stored_svm_warns_that_it_was_not_calibrated():
    with pytest.warns(UserWarning, match="older than calibration"):
        assert sdlbfgs.load_predictor(STORED / "unscaled").predict_proba(X).shape == (60, 2)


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
