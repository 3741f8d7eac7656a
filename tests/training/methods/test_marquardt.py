import pytest
import torch
from running import SMALL, assert_refused, succeeds, train_command, weights

from sdlbfgs.lightning.objective import Objective

POISSON = (
    "dataset=poisson dataset.points=50 model.hidden=[6,6] trainer.precision=64-true evaluations=2 wandb.mode=disabled"
)
METHOD = "optimizer=levenberg_marquardt"


def test_a_call_costs_a_pass_and_each_row_of_a_jacobian_one_more_call(run, monkeypatch):
    calls = []
    call = Objective._call
    monkeypatch.setattr(Objective, "_call", lambda *given: calls.append(1) or call(*given))
    assert run(f"{METHOD} budget.steps=6", base=POISSON).read_result()["sfo"] == 50 * len(calls) + 6 * 100
    assert 900 < run(f"{METHOD} budget.sfo=1100", base=POISSON).read_result()["sfo"] <= 1100


def test_it_ends_at_ssbroydens_minimum_of_a_regularized_fit(run, ridge_regression):
    base = f"{ridge_regression} trainer.precision=64-true"
    ours, theirs = (run(f"{m} wandb.mode=disabled", base=base).read_result() for m in (METHOD, "optimizer=ssbroyden"))
    assert ours["train_loss"] == pytest.approx(theirs["train_loss"], rel=1e-9)


def test_a_resumed_run_equals_an_unbroken_one(run, tmp_path):
    whole, cut = (run(f"{METHOD} budget.steps={steps}", base=POISSON) for steps in (8, 3))
    succeeds(f"resume={cut.path} budget.steps=8", tmp_path)
    torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)


def test_a_loss_that_is_no_sum_of_squares_is_refused(tmp_path):
    assert_refused(train_command(f"{SMALL} {METHOD}", tmp_path), "sum of squares", "optimizer=ssbroyden")
