"""What release 2a2d776 stored still opens and goes on. That release wrote `format2/`, by running this file."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from running import succeeds, train_in_process
from torch import nn

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

STORED = Path(__file__).parent / "format2"
COMMON = "trainer.precision=64-true evaluations=2 wandb.mode=disabled batch_size=10"
DATA = "dataset.features=8 dataset.density=0.5 dataset.train_size=100 dataset.test_size=20 model=mlp model.hidden=[3]"
OWN = (  # with an augmentation and a training_step, neither of which that release used in each step
    "dataset=custom dataset._target_=own_loaders.Jittered +dataset.size=100 "
    "model=custom model._target_=own_loaders.Module"
)
RUNS = {  # the keys, the stored budget, and a larger one
    "ssbroyden": (f"{DATA} optimizer=ssbroyden optimizer.history_size=3", "budget.steps=5", "budget.steps=12"),
    "own_code": (f"{OWN} optimizer=sdlbfgs optimizer.lr=0.5", "budget.steps=10", "budget.steps=30"),
    "autosoap": (f"{DATA} optimizer=autosoap", "budget.steps=80", "budget.steps=200"),
}
LOOPS = {"searching": (None, 6), "settled": (None, 100), "given": (0.02, 100)}  # lr, and the steps before it was stored
X = torch.arange(1200.0).square().sin().view(300, 4)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Tanh(), nn.Linear(8, 1))


def loop(model, optimizer, steps):
    def error(rows):
        return (model(X[rows])[:, 0] - X[rows, 0] * X[rows, 1] - X[rows, 2]).square().mean()

    losses = []
    for step in steps:
        optimizer.zero_grad()
        error(torch.randint(300, (30,), generator=torch.Generator().manual_seed(step))).backward()
        optimizer.step()
        losses.append(error(slice(None)).item())
    return {"greatest": max(losses), "last": losses[-1]}


@pytest.fixture(scope="module")
def expected():
    return json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_as_it_would_have(name, expected, tmp_path):
    folder = RunFolder(shutil.copytree(STORED / name, tmp_path / name))
    succeeds(f"resume={name} {RUNS[name][2]}", tmp_path)
    loss = folder.read_result()["train_loss"]
    if name == "own_code":  # it goes on with its training_step, which triples the loss
        assert loss == pytest.approx(3 * expected[name], rel=0.1)
    else:
        assert loss < 2 * expected[name] if name == "autosoap" else loss == pytest.approx(expected[name], rel=1e-9)


@pytest.mark.parametrize("name", LOOPS)
def test_autosoap_goes_on_at_its_step_size_without_a_setback(name, expected):
    weights, state = torch.load(STORED / f"{name}.pt", weights_only=True)
    (model := network()).load_state_dict(weights)
    (loaded := sdlbfgs.AutoSOAP(model.parameters())).load_state_dict(state)
    for twin, optimizer in ((model, loaded), pickle.loads((STORED / f"{name}.pickle").read_bytes())):
        assert optimizer.step_size == pytest.approx(expected[name]["step_size"])
        losses = loop(twin, optimizer, range(LOOPS[name][1], 250))
        assert losses["greatest"] < 2 * expected[name]["greatest"]
        assert losses["last"] < 3 * expected[name]["last"]


def store():
    expected = {}
    for name, (keys, budget, larger) in RUNS.items():
        folder = train_in_process(f"{COMMON} {keys} {budget}", STORED / name)
        for unneeded in (folder.curves_file, folder.path / ".lock"):
            unneeded.unlink()
        copy = RunFolder(shutil.copytree(folder.path, STORED / "copy"))
        succeeds(f"resume=copy {larger}", STORED)
        expected[name] = copy.read_result()["train_loss"]
        shutil.rmtree(copy.path)
    for name, (lr, steps) in LOOPS.items():
        loop(model := network(), optimizer := sdlbfgs.AutoSOAP(model.parameters(), lr, total_steps=250), range(steps))
        torch.save((model.state_dict(), optimizer.state_dict()), STORED / f"{name}.pt")
        (STORED / f"{name}.pickle").write_bytes(pickle.dumps((model, optimizer)))
        expected[name] = {"step_size": optimizer.step_size} | loop(model, optimizer, range(steps, 250))
    (STORED / "expected.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    store()
