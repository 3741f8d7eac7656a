import numpy as np
import pytest
import torch
from running import SMALL, composed, succeeds, weights

import sdlbfgs
from sdlbfgs.lightning.objective import Objective
from sdlbfgs.training.loop.clock import Clock
from sdlbfgs.training.run.build import build_problem


def test_the_validation_set_is_taken_from_the_training_examples(run):
    whole, split = (build_problem(composed(f"{SMALL} dataset.val_fraction={share}")).dataset for share in (0, 0.25))

    def rows(*parts):
        return sorted(map(tuple, np.vstack([np.c_[part.features.toarray(), part.targets] for part in parts])))

    assert rows(split.train, split.val) == rows(whole.train)
    assert rows(split.test) == rows(whole.test)
    assert split.val.size in (150, 151)
    assert whole.val is None
    folder = run("dataset.val_fraction=0.25 optimizer=sgd batch_size=1000 budget.passes=2 trainer.precision=64-true")
    result = folder.read_result()
    assert result["sfo"] == 2 * split.size
    for name, (features, targets) in (("val", split.val), ("test", split.test)):
        margins = (features @ weights(folder)["weight"].numpy()) * (2 * targets - 1)
        assert result[f"{name}_loss"] == pytest.approx(np.mean(1 - np.tanh(margins)), rel=1e-10)
        assert result[f"{name}_accuracy"] == np.mean(margins > 0)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("features", [3, 60], ids=["narrow", "wide"])
def test_flipping_the_test_labels_changes_only_the_test_columns(run, tmp_path, features, share):
    x = np.random.default_rng(0).normal(size=(200, features))
    y = (x[:, 0] + x[:, 1] ** 3 > 0).astype(int)
    folders = []
    for flip in (0, 1):
        np.savez(
            file := tmp_path / f"{flip}.npz", x_train=x[:120], y_train=y[:120], x_test=x[120:], y_test=y[120:] ^ flip
        )
        keys = f"dataset.path={file} dataset.val_fraction={share} optimizer=lbfgs budget.passes=12 evaluations=2"
        folders.append(run(keys, base="dataset=file wandb.mode=disabled"))
    torch.testing.assert_close(*map(weights, folders), atol=0, rtol=0)
    np.testing.assert_array_equal(*(sdlbfgs.load_predictor(folder.path).predict_proba(x) for folder in folders))
    first, second = (folder.read_rows()[-1] for folder in folders)
    assert {key for key in first if first[key] != second[key]} == {"seconds", "test_sng", "test_accuracy", "test_loss"}


@pytest.mark.parametrize("optimizer", ["adamw", "autosoap", "sdlbfgs_auto", "sdlbfgs_vr", "lbfgs"])
def test_a_budget_in_seconds_ends_the_run(run, monkeypatch, optimizer):
    """The clock is one of the test's own, on which an example's gradient takes a millisecond."""
    now = [0.0]
    note = Objective._note

    def timed(self, piece, loss):
        now[0] += piece.size / 1000
        return note(self, piece, loss)

    monkeypatch.setattr(Objective, "_note", timed)
    monkeypatch.setattr(Clock, "now", lambda _: now[0])
    by_time, by_count = (run(f"optimizer={optimizer} budget.{limit}") for limit in ("seconds=6.0001", "sfo=6000"))
    result = by_time.read_result()
    assert result["status"] == "finished"
    assert result["seconds"] == pytest.approx(result["sfo"] / 1000)
    assert 5 < result["seconds"] < 7.3
    assert len(by_time.read_rows()) >= 4
    assert result["train_loss"] == pytest.approx(by_count.read_result()["train_loss"], rel=0.05)


def test_two_ranks_agree_on_when_the_seconds_are_spent(tmp_path):
    assert "Finished" in succeeds(f"{SMALL} optimizer=autosoap budget.seconds=0.3 trainer.devices=2", tmp_path)
    (folder,) = tmp_path.glob("outputs/*/*")
    assert "already finished" in succeeds(f"resume={folder}", tmp_path)
