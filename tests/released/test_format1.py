"""What release d4a5c4c stored still opens and goes on. That release wrote `format1/`, by running this file."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from running import succeeds, train_in_process

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

STORED = Path(__file__).parent / "format1"
CLASSES = {
    "SdLBFGS": {"history_size": 2},
    "SdLBFGSVR": {"history_size": 2, "damping": "powell"},
    "SdBFGS": {},
    "SVRG": {},
}
DATA = "dataset.features=8 dataset.density=0.5 dataset.test_size=20 trainer.precision=64-true evaluations=3"
AUTO = "optimizer=sdlbfgs_auto model=mlp model.hidden=[2] model.l2=0.01 budget.passes=60"
RUNS = {  # each was interrupted after this many steps
    "vr": ("optimizer=sdlbfgs_vr dataset.train_size=200 batch_size=20 optimizer.history_size=2 budget.passes=12", 15),
    "first_order": (f"{AUTO} dataset.train_size=400", 50),
    "quasi_newton": (f"{AUTO} dataset.train_size=400", 200),
    "full_batch": (f"{AUTO} dataset.train_size=100", 5),
}
ROWS = torch.arange(36, dtype=torch.float64).cos().view(12, 3).cumsum(0)


def advance(optimizer, steps):
    (x,) = optimizer.param_groups[0]["params"]

    def closure(rows):
        optimizer.zero_grad()
        (loss := (ROWS[rows] @ x - 1).cosh().log().mean()).backward()
        return loss

    for k in steps:
        if hasattr(optimizer, "snapshot") and k % 3 == 0:
            optimizer.snapshot(lambda: closure(slice(None)))
        optimizer.step(lambda k=k: closure(slice(k % 2, None, 2)))
    return x.tolist()


def offer_more(draw):
    for _ in range(20):
        draw.offer()
    return draw.index


@pytest.fixture(scope="module")
def expected():
    return json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", CLASSES)
def test_a_state_and_a_pickle_go_on_as_they_did(name, expected):
    x, state = torch.load(STORED / f"{name}.pt", weights_only=True)
    (loaded := getattr(sdlbfgs, name)([x])).load_state_dict(state)
    for optimizer in (loaded, pickle.loads((STORED / f"{name}.pickle").read_bytes())):
        assert advance(optimizer, range(5, 10)) == pytest.approx(expected[name], rel=1e-10)


def test_a_random_iterate_goes_on_as_it_did(expected):
    (loaded := sdlbfgs.RandomIterate([torch.ones(2)])).load_state_dict(torch.load(STORED / "RandomIterate.pt"))
    for draw in (loaded, pickle.loads((STORED / "RandomIterate.pickle").read_bytes())):
        assert offer_more(draw) == expected["RandomIterate"]


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_resumes(name, expected, tmp_path):
    folder = RunFolder(shutil.copytree(STORED / name, tmp_path / name))
    rows = folder.read_rows()[:-1]
    succeeds(f"resume={name}", tmp_path)
    result = folder.read_result()
    assert result["status"] == "finished"
    assert result["test_loss"] > 0
    assert [{key: row[key] for key in rows[0]} for row in folder.read_rows()[: len(rows)]] == rows
    # The paper's iterates are exact. The controller's may change, if they end no higher.
    assert result["train_loss"] == pytest.approx(expected[name], rel=1e-10) or (
        name != "vr" and result["train_loss"] < expected[name] * (1 + 1e-4)
    )


def store():
    from sdlbfgs.training.loop.monitor import Monitor

    def save(name, state, instance):
        torch.save(state, STORED / f"{name}.pt")
        (STORED / f"{name}.pickle").write_bytes(pickle.dumps(instance))

    expected, batch_end = {}, Monitor.on_train_batch_end
    for name, options in CLASSES.items():
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        advance(optimizer := getattr(sdlbfgs, name)([x], **options), range(5))
        save(name, (x, optimizer.state_dict()), optimizer)
        expected[name] = advance(optimizer, range(5, 10))
    offer_more(draw := sdlbfgs.RandomIterate([torch.ones(2)], seed=3))
    save("RandomIterate", draw.state_dict(), draw)
    expected["RandomIterate"] = offer_more(draw)
    for name, (overrides, steps) in RUNS.items():

        def interrupt(monitor, *_, steps=steps):
            monitor._stop.made = monitor._problem.meter.step == steps
            batch_end(monitor)
            monitor._problem.pause_after_steps = 1

        for hook in (batch_end, interrupt):
            Monitor.on_train_batch_end = hook
            shutil.rmtree(STORED / name, ignore_errors=True)
            folder = train_in_process(f"{DATA} {overrides} wandb.mode=disabled", STORED / name)
            expected.setdefault(name, folder.read_result()["train_loss"])
        for unneeded in (folder.curves_file, folder.path / ".lock"):
            unneeded.unlink()
        folder.write_result(folder.read_result() | {"message": "Go on with: sdlbfgs-train resume=."})
    (STORED / "expected.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    store()
