"""What the releases of formats 3 and 4 stored still goes on. Each wrote its folder, by running this file."""

import json
import shutil
from pathlib import Path

import pytest
from running import train_command, train_in_process

from sdlbfgs.run_folder.folder import FORMAT_VERSION, RunFolder

HERE = Path(__file__).parent
COMMON = "trainer.precision=64-true evaluations=2 wandb.mode=disabled batch_size=10"
DATA = "dataset.features=8 dataset.density=0.5 dataset.train_size=100 dataset.test_size=20"
NETWORK = f"{DATA} model=mlp model.hidden=[3]"
OWN = "dataset=custom dataset._target_=own_loaders.loaders model=custom model._target_=own_loaders.Module"
RUNS = {  # the keys, the stored budget, and a larger one
    "between_snapshots": (f"{DATA} optimizer=sdlbfgs_vr warm_start.steps=7", "budget.steps=21", "budget.steps=45"),
    "random_output": (f"{NETWORK} optimizer=sdlbfgs output.iterate=uniform", "budget.steps=13", "budget.steps=30"),
    "lbfgs": (f"{NETWORK} optimizer=lbfgs optimizer.history_size=3", "budget.steps=5", "budget.steps=9"),
    "own_module": (f"{OWN} optimizer=adam schedule=constant", "budget.steps=10", "budget.steps=30"),
    "own_optimizer": (
        f"{NETWORK} optimizer=custom optimizer._target_=torch.optim.RMSprop optimizer.lr=0.01",
        "budget.steps=13",
        "budget.steps=30",
    ),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("stored", ["format3", "format4"])
def test_a_run_goes_on_as_it_would_have(stored, name, tmp_path):
    expected = json.loads((HERE / stored / "expected.json").read_text())[name]
    folder = RunFolder(shutil.copytree(HERE / stored / name, tmp_path / name))
    assert train_command(f"resume={name} {RUNS[name][2]}", tmp_path).returncode == 0
    result = folder.read_result()
    if name == "own_module":  # the user's loader now gives the batches, with a short one at the end of each epoch
        assert (result["step"], result["sfo"]) == (30, 300 - 2 * 9)
        assert result["train_loss"] == pytest.approx(expected["train_loss"], rel=0.05)
        return
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=1e-9)


def store(home):
    expected = {}
    for name, (keys, budget, larger) in RUNS.items():
        folder = train_in_process(f"{COMMON} {keys} {budget}", home / name)
        for unneeded in (folder.curves_file, folder.path / ".lock"):
            unneeded.unlink()
        copy = RunFolder(shutil.copytree(folder.path, home / "copy"))
        assert train_command(f"resume=copy {larger}", home).returncode == 0
        expected[name] = {key: copy.read_result()[key] for key in ("step", "sfo", "train_loss", "test_loss")}
        shutil.rmtree(copy.path)
    (home / "expected.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    store(HERE / f"format{FORMAT_VERSION}")
