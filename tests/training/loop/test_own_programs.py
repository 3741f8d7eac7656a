"""Particular things that users' programs do: what they log, what they train, and what must survive a mishap."""

import math
import shutil
import signal

import drawn_programs
import pytest
import pytorch_lightning as pl
import torch
from drawn_programs import Rows
from running import succeeds, train_command, weights
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

BASE = (
    "dataset=custom model=custom dataset._target_=drawn_programs.plain_loaders model._target_=drawn_programs.Plain "
    "optimizer=adam schedule=constant budget.epochs=4 evaluations=epoch wandb.mode=disabled"
)
Plain = drawn_programs.Plain


def test_the_logged_losses_are_the_columns(run):
    folder = run(base=BASE)
    module = Plain()
    module.load_state_dict(weights(folder))
    val, test = Rows(20, 1), Rows(20, 2)
    result = folder.read_result()
    assert result["val_loss"] == pytest.approx(7 + cross_entropy(module(val.inputs), val.labels).item())
    assert result["test_loss"] == pytest.approx(7 + cross_entropy(module(test.inputs), test.labels).item())
    assert result["test_accuracy"] == (module(test.inputs).argmax(1) == test.labels).double().mean()


@pytest.mark.parametrize("optimizer", ["own", "sdlbfgs_vr", "lbfgs"])
def test_training_step_never_sees_a_held_out_row(run, monkeypatch, optimizer):
    seen = []
    step = Plain.training_step
    monkeypatch.setattr(Plain, "training_step", lambda self, batch, k: seen.append(batch[0]) or step(self, batch, k))
    run(f"optimizer={optimizer}", BASE)
    assert set(torch.cat(seen)[:, 0].tolist()) == set(Rows(40, 0).inputs[:, 0].tolist())


def test_a_compiled_module_trains_on_its_own_step(run, monkeypatch):
    monkeypatch.setattr(drawn_programs, "compiled", lambda: torch.compile(Plain(), backend="eager"), raising=False)
    compiled, plain = run("model._target_=drawn_programs.compiled", BASE), run(base=BASE)
    torch.testing.assert_close(weights(compiled), weights(plain))
    assert compiled.read_result()["train_loss"] > 7


def test_the_modules_scheduler_tells_the_runs_rate(run, monkeypatch):
    def scheduled(self):
        optimizer = torch.optim.SGD(self.parameters(), 5.0)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1)]

    rates = []
    monkeypatch.setattr(Plain, "configure_optimizers", scheduled)
    monkeypatch.setattr(Plain, "on_train_epoch_end", lambda self: rates.extend(self.lr_schedulers().get_last_lr()))
    run("optimizer.lr=0.03", BASE)
    assert rates == [0.03] * 4


@pytest.mark.parametrize("optimizer", ["adam", "sdlbfgs", "autosoap"])
def test_a_fine_tuning_callback_adds_a_group_at_its_own_rate(run, monkeypatch, optimizer):
    rates = []
    thawing = pl.callbacks.BackboneFinetuning(2, lambda _: 1.0, backbone_initial_ratio_lr=0.1)
    monkeypatch.setattr(Plain, "configure_callbacks", lambda _: thawing)
    monkeypatch.setattr(
        Plain, "on_train_epoch_end", lambda self: rates.append([each["lr"] for each in self.optimizers().param_groups])
    )
    folder = run(f"optimizer={optimizer} optimizer.lr=0.02", BASE)
    assert [[rate / epoch[0] for rate in epoch] for epoch in rates] == [[1], [1], *[[1, pytest.approx(0.1)]] * 2]
    assert not torch.equal(weights(folder)["backbone.weight"], Plain().backbone.weight)


def test_weight_averaging_gets_its_epoch_for_batch_norm(run, monkeypatch):
    monkeypatch.setattr(Plain, "configure_callbacks", lambda _: pl.callbacks.StochasticWeightAveraging(0.01, 2))
    folder = run("optimizer=own +model.batch_norm=true", BASE)
    module = Plain(batch_norm=True)
    train, val, _ = drawn_programs.plain_loaders()
    pl.Trainer(max_epochs=4, accelerator="cpu", logger=False, enable_checkpointing=False).fit(module, train, val)
    torch.testing.assert_close(weights(folder), module.state_dict(), atol=0, rtol=0)
    assert folder.read_result()["sfo"] == 4 * 40


def test_a_split_keeps_the_copies_of_a_row_on_one_side(run, monkeypatch):
    seen = {"training_step": set(), "test_step": set()}
    for name, rows in seen.items():
        step = getattr(Plain, name)

        def noting(self, batch, batch_idx, step=step, rows=rows):
            rows.update(batch[0][:, 0].tolist())
            return step(self, batch, batch_idx)

        monkeypatch.setattr(Plain, name, noting)
    oversampled = DataLoader(Subset(Rows(40, 0), [*range(40), *list(range(10)) * 5]), 8, shuffle=True)
    monkeypatch.setattr(drawn_programs, "plain_loaders", lambda: oversampled)
    run(base=BASE)
    assert len(seen["training_step"] | seen["test_step"]) == 40
    assert seen["test_step"]
    assert not seen["training_step"] & seen["test_step"]


def test_its_own_optimizers_train_test_and_resume_on_two_ranks(tmp_path):
    program = "dataset._target_=own_lightning.Data model._target_=drawn_programs.Plain"
    for keys in (f"{BASE} {program} optimizer=own trainer.devices=2 hydra.run.dir=r", "resume=r budget.epochs=6"):
        done = train_command(keys, tmp_path)
        assert done.returncode == 0, done.stderr
    result = RunFolder(tmp_path / "r").read_result()
    assert (result["step"], result["sfo"]) == (6 * 3, 6 * 60)
    assert math.isfinite(result["test_loss"])


def test_several_optimizers_are_not_replaced_by_one(run, monkeypatch):
    monkeypatch.setattr(Plain, "configure_optimizers", lambda self: [torch.optim.SGD(self.parameters()) for _ in "ab"])
    with pytest.raises(sdlbfgs.UserError, match="Use optimizer=own"):
        run(base=BASE)


def test_a_run_goes_on_after_its_optimizer_has_skipped_a_batch(run):
    result = run("optimizer=sdlbfgs optimizer.lr=0.1 +model.bad_step=7", BASE).read_result()
    assert (result["status"], result["step"]) == ("finished", 20)
    assert "were skipped: 1." in result["message"]


@pytest.mark.parametrize("optimizer", ["adam", "own"])
def test_spoiled_weights_never_replace_a_checkpoint(run, optimizer):
    folder = run(f"optimizer={optimizer} +model.bad_step=7 checkpoint.seconds=1e-9", BASE)
    assert folder.read_result()["status"] == "diverged"
    torch.testing.assert_close(weights(folder), weights(run(f"optimizer={optimizer} budget.steps=7", BASE)))


@pytest.mark.parametrize("is_moved", [True, False])
def test_the_best_checkpoint_survives_a_move_and_a_resume_elsewhere(run, tmp_path, is_moved):
    folder = run("callbacks=best_checkpoint tune.metric=epoch_number tune.mode=min", BASE)
    best = folder.checkpoint_file.with_name("best.ckpt").read_bytes()
    if is_moved:
        shutil.move(folder.path, tmp_path / "new")
    succeeds(f"resume={'new' if is_moved else f'{folder.path} hydra.run.dir=new'} budget.epochs=6", tmp_path)
    new = RunFolder(tmp_path / "new")
    assert new.read_result()["step"] == 30
    assert new.checkpoint_file.with_name("best.ckpt").read_bytes() == best


def test_a_run_that_stopped_early_stays_stopped_after_a_kill(tmp_path):
    keys = f"{BASE} budget.epochs=50 callbacks=early_stopping tune.metric=epoch_number tune.mode=min hydra.run.dir=r"
    killed = train_command(keys, tmp_path, environment={"DIE_IN_TEST": "1"})
    assert killed.returncode == -signal.SIGKILL
    succeeds("resume=r", tmp_path)
    result = RunFolder(tmp_path / "r").read_result()
    assert (result["status"], result["step"]) == ("finished", 20)
    assert math.isfinite(result["test_loss"])
