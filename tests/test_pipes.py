"""A command whose reader has gone, as under `| head`, finishes its work and prints no traceback."""

import os
import sys

import pytest
from running import succeeds

from sdlbfgs.run_folder.folder import RunFolder

SMALL = "optimizer=adam budget.steps=3 evaluations=1 wandb.mode=disabled"


def lose_the_reader():
    reading, writing = os.pipe()
    os.dup2(writing, 1)
    os.close(reading)
    sys.stdout.reconfigure(line_buffering=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_finishes(tmp_path, ranks):
    succeeds(f"{SMALL} trainer.devices={ranks} hydra.run.dir=r", tmp_path, prepare=lose_the_reader)
    assert RunFolder(tmp_path / "r").read_result()["status"] == "finished"


def test_a_sweep_its_report_and_a_prediction_finish(tmp_path):
    (tmp_path / "a.csv").write_text("a,y\n" + "".join(f"{k / 7},{k % 2}\n" for k in range(40)))
    data = "dataset=file dataset.path=a.csv"
    succeeds(f"-m {SMALL} {data} seed=0,1 hydra.sweep.dir=s", tmp_path, prepare=lose_the_reader)
    first, _ = (tmp_path / "s").rglob("result.json")
    (tmp_path / "s/report/index.html").unlink()
    succeeds("s", tmp_path, name="report", prepare=lose_the_reader)
    assert (tmp_path / "s/report/index.html").exists()
    (tmp_path / "new.csv").write_text("a\n1.5\n")
    succeeds(f"{first.parent} new.csv", tmp_path, name="predict", prepare=lose_the_reader)
