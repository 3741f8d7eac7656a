import pytest
import torch
from running import SMALL, assert_refused, succeeds, train_command, weights

from sdlbfgs.lightning.objective import Objective

POISSON = "dataset=poisson dataset.points=200 model.hidden=[12,12] batch_size=50 evaluations=2 wandb.mode=disabled"
METHOD = "optimizer=gauss_newton"


def test_a_call_costs_its_batch_and_each_row_of_a_jacobian_one_more_call(run, monkeypatch):
    calls = []
    call = Objective._call
    monkeypatch.setattr(Objective, "_call", lambda *given: calls.append(1) or call(*given))
    assert run(f"{METHOD} budget.steps=6", base=POISSON).read_result()["sfo"] == 50 * len(calls) + 6 * 100
    assert 900 < run(f"{METHOD} budget.sfo=1100", base=POISSON).read_result()["sfo"] <= 1100


def test_it_ends_far_below_autosoap_in_as_many_steps(run):
    ours, theirs = (run(f"{m} budget.steps=150", base=POISSON).read_result() for m in (METHOD, "optimizer=autosoap"))
    assert ours["train_loss"] < theirs["train_loss"] / 30


def test_it_ends_near_ssbroydens_minimum_of_a_regularized_fit(run, ridge_regression):
    base = f"{ridge_regression} budget.steps=100"
    ours, theirs = (run(f"{m} wandb.mode=disabled", base=base).read_result() for m in (METHOD, "optimizer=ssbroyden"))
    assert ours["train_loss"] == pytest.approx(theirs["train_loss"], rel=1e-4)


def test_a_resumed_run_equals_an_unbroken_one(run, tmp_path):
    whole = run(f"{METHOD} budget.steps=40", base=POISSON)
    cut = run(
        f"{METHOD} budget.steps=40 +callbacks.stop._target_=own_lightning.Signalling +callbacks.stop.steps=[13]",
        base=POISSON,
    )
    assert cut.read_result()["status"] == "interrupted"
    succeeds(f"resume={cut.path}", tmp_path)
    torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (SMALL, ("sum of squares", "optimizer=ssbroyden")),
        (f"{POISSON} dataset.points=5000 batch_size=5000", ("at most 8,000", "batch_size")),
    ],
)
def test_what_it_cannot_take_is_refused(tmp_path, overrides, words):
    assert_refused(train_command(f"{overrides} {METHOD}", tmp_path), *words)
