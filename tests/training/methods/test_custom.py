import signal

import numpy as np
import pytest
import torch
from running import ROOT, SMALL, assert_same_run, succeeds, train_command, weights

import sdlbfgs
from sdlbfgs.data import synthetic
from sdlbfgs.run_folder.folder import RunFolder

T = 601
M = 20
CUSTOM = "optimizer=custom optimizer._target_="
OWN = f"{CUSTOM}own_optimizers."
LBFGS = f"{CUSTOM}torch.optim.LBFGS optimizer.full_batch=true +optimizer.line_search_fn=strong_wolfe"


@pytest.mark.parametrize("name", ["own_optimizers.Never", "own_optimizers.Ignores", "own_optimizers.Once"])
def test_any_way_to_descend_equals_the_built_in_sgd(run, reference_run, name):
    common = "optimizer.lr=2 schedule=cosine budget.passes=3"
    assert_same_run(run(f"{CUSTOM}{name} {common}"), reference_run(f"optimizer=sgd {common}"))


def test_torchs_sgd_with_momentum_equals_the_built_in(run):
    common = "optimizer.lr=0.5 schedule=inverse budget.passes=3"
    built_in = run(f"optimizer=sgd optimizer.momentum=0.9 {common}")
    assert_same_run(run(f"{CUSTOM}torch.optim.SGD +optimizer.momentum=0.9 {common}"), built_in)
    assert built_in.read_result()["train_loss"] != run(f"optimizer=sgd {common}").read_result()["train_loss"]


@pytest.mark.parametrize(("name", "gradients"), [("Twice", 2), ("Sharpness", 2), ("LooksAhead", 1)])
def test_each_gradient_counts_once(run, name, gradients):
    rows = run(f"{OWN}{name} budget.steps=40").read_rows()
    assert rows[-1]["step"] == 40
    assert all(row["sfo"] == gradients * M * row["step"] for row in rows)
    assert rows[-1]["train_loss"] < 0.7


def test_a_step_that_the_budget_cuts_short_is_undone(run):
    folder = run(f"{OWN}Growing budget.passes=2")
    result = folder.read_result()
    whole_steps = run(f"{OWN}Growing budget.steps={result['step']}")
    assert whole_steps.read_result()["sfo"] < result["sfo"] <= 2 * T
    torch.testing.assert_close(weights(folder), weights(whole_steps), atol=0, rtol=0)


def test_the_full_batch_is_that_of_a_plain_torch_loop(run):
    folder = run(f"{LBFGS} +optimizer.max_iter=3 budget.steps=2 trainer.precision=64")
    features, targets = synthetic.load(0, 40, 0.2, T, 300, False, "zero").train
    features = torch.from_numpy(features.toarray()).double()
    signs = torch.from_numpy(2.0 * targets - 1)
    x = torch.zeros(40, dtype=torch.float64, requires_grad=True)
    calls = []
    optimizer = torch.optim.LBFGS([x], max_iter=3, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        calls.append((1 - torch.tanh(signs * (features @ x))).mean() + 1e-4 * x.square().sum())
        calls[-1].backward()
        return calls[-1]

    optimizer.step(closure)
    optimizer.step(closure)
    np.testing.assert_allclose(weights(folder)["weight"], x.detach(), atol=1e-9)
    assert folder.read_result()["sfo"] == len(calls) * T


def test_a_schedule_free_optimizer_is_judged_and_saved_in_eval_mode(run):
    plain_runs = [run(f"{OWN}Once budget.steps={steps}") for steps in (1, 2, 3)]
    iterates = [weights(each)["weight"] for each in plain_runs]
    folder = run(f"{OWN}Averaged budget.steps=3")
    torch.testing.assert_close(weights(folder)["weight"], sum(iterates) / 3)
    assert folder.read_result()["train_loss"] > plain_runs[-1].read_result()["train_loss"]


@pytest.mark.parametrize("name", ["own_optimizers.Twice", "own_optimizers.Averaged", "torch.optim.NAdam"])
def test_kills_change_nothing(run, tmp_path, name):
    overrides = f"{SMALL} {CUSTOM}{name} optimizer.lr=0.1 budget.steps=200"
    folder = RunFolder(tmp_path / "mine")
    kill = "+callbacks.kill._target_=own_lightning.Signalling +callbacks.kill.steps=[53,102]"
    first = f"{overrides} {kill} +callbacks.kill.name=SIGKILL checkpoint.seconds=0 hydra.run.dir=mine"
    for arguments in (first, "resume=mine"):
        assert train_command(arguments, tmp_path).returncode == -signal.SIGKILL
    succeeds("resume=mine checkpoint.seconds=60", tmp_path)
    assert_same_run(folder, run(base=overrides))


def test_the_example_runs_from_its_config_folder_and_predicts_without_it(tmp_path):
    succeeds(f"--config-dir {ROOT}/examples/own_optimizer {SMALL} optimizer=signum hydra.run.dir=r", tmp_path)
    folder = RunFolder(tmp_path / "r")
    assert folder.read_config()["optimizer"]["name"] == "Signum"
    assert folder.read_result()["test_accuracy"] > 0.85
    assert len(sdlbfgs.load_predictor(folder.path).predict(np.eye(40))) == 40


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{CUSTOM}torch.optim.AdamX", "Cannot import optimizer._target_=torch.optim.AdamX"),
        (f"{CUSTOM}torch.nn.Linear", "gives no torch.optim.Optimizer"),
        (f"{CUSTOM}torch.optim.AdamW +optimizer.weight_decy=1", "Did you mean weight_decay"),
        (f"{CUSTOM}torch.optim.AdamW +optimizer.momentum=1", "Its keywords are: lr, betas"),
        (f"{CUSTOM}torch.optim.AdamW optimizer.lr=-1", "Invalid learning rate"),
        (f"{LBFGS} dataset.stream=true", "dataset.stream=false"),
        ("optimizer=custom", "optimizer._target_ needs a value"),
    ],
)
def test_a_wrong_class_or_keyword_is_refused_before_it_writes(run, tmp_path, overrides, message):
    with pytest.raises(sdlbfgs.UserError, match=message):
        run(overrides)
    assert not list(tmp_path.iterdir())


def test_a_fault_in_the_optimizer_is_placed(run):
    with pytest.raises(sdlbfgs.UserError, match=r"step 1 \(ZeroDivisionError.* in own_optimizers.py, line \d+"):
        run(f"{OWN}Faulty")
