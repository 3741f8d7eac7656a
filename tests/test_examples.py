import re
import runpy

import pytest
import torch
from running import ROOT, succeeds

import sdlbfgs
from sdlbfgs.run_folder import RunFolder


@pytest.mark.parametrize(
    ("name", "bound"), [("plain_loop", 0.2), ("minimize", 1e-4), ("physics_informed", 1e-6), ("ordinary_loop", 1e-3)]
)
def test_a_script_lowers_its_objective(capsys, name, bound):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert float(capsys.readouterr().out.split()[-1]) < bound


def test_the_readmes_library_examples():
    names = {"sdlbfgs": sdlbfgs, "model": torch.nn.Linear(2, 1), "x": torch.eye(2), "y": torch.ones(2, 1)}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL):
        exec(code, names)
    assert names["result"].objective < 1e-6 and isinstance(names["optimizer"], sdlbfgs.AutoSOAP)


def test_a_model_from_a_config_folder_trains_and_predicts(tmp_path):
    overrides = "optimizer=sdlbfgs_auto dataset=spirals model=two_layers model.width=16 wandb.mode=disabled"
    succeeds(f"--config-dir {ROOT / 'examples/own_model'} {overrides} hydra.run.dir=r", tmp_path)
    assert RunFolder(tmp_path / "r").read_result()["test_accuracy"] > 0.95
    (tmp_path / "new.csv").write_text("-0.99,0.14\n")
    assert succeeds("r new.csv", tmp_path, name="predict") == "red\n"
