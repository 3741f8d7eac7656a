import re
import runpy

import numpy as np
import pytest
import scipy.optimize
import torch
from running import ROOT, succeeds
from scipy.optimize import rosen, rosen_der

from sdlbfgs.run_folder.folder import RunFolder


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("plain_loop", 0.2),
        ("minimize", 1e-4),
        ("physics_informed", 1e-6),
        ("ordinary_loop", 1e-3),
        ("closure_module", 1e-2),
    ],
)
def test_a_script_lowers_its_objective(capsys, name, bound):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert float(capsys.readouterr().out.split()[-1]) < bound


def test_a_model_from_a_config_folder_trains_and_predicts(tmp_path):
    overrides = "optimizer=sdlbfgs_auto dataset=spirals model=two_layers model.width=16 wandb.mode=disabled"
    succeeds(f"--config-dir {ROOT / 'examples/own_model'} {overrides} hydra.run.dir=r", tmp_path)
    assert RunFolder(tmp_path / "r").read_result()["test_accuracy"] > 0.95
    (tmp_path / "new.csv").write_text("-0.99,0.14\n")
    assert succeeds("r new.csv", tmp_path, name="predict") == "red\n"


def test_an_ordinary_lightning_program_runs_from_its_two_targets(tmp_path):
    folder = ROOT / "examples/lightning_program"
    overrides = re.search(r"lightning_program (.*?)\"\"\"", (folder / "digits.py").read_text("utf-8"), re.DOTALL)[1]
    overrides = overrides.replace("\\", "") + " evaluations=1 wandb.mode=disabled hydra.run.dir=r"
    said = succeeds(f"--config-dir {folder} {overrides}", tmp_path)
    assert "For its own, set optimizer=own.\n" in said
    result = RunFolder(tmp_path / "r").read_result()
    assert result["sfo"] == 12_000
    assert min(result["val_accuracy"], result["test_accuracy"]) > 0.85


def test_scipy_as_a_torch_optimizer_takes_scipys_own_steps():
    start = np.array([-1.2, 1.0])
    iterates = []
    scipy.optimize.minimize(rosen, start, jac=rosen_der, method="BFGS", callback=iterates.append)
    point = torch.tensor(start, requires_grad=True)
    optimizer = runpy.run_path(str(ROOT / "examples/benchmarks/scipy_peer.py"))["SciPy"]([point], "BFGS", {})

    def closure():
        point.grad = torch.from_numpy(rosen_der(point.detach().numpy()))
        return torch.tensor(rosen(point.detach().numpy()))

    for expected in iterates[:10]:
        optimizer.step(closure)
        np.testing.assert_array_equal(point.detach(), expected)
