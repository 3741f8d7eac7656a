"""Callbacks, loggers, the arguments of `Trainer`, and where logged values go."""

import csv
import json
import signal

import pytest
import torch
from own_lightning import Classifier, examples
from running import SMALL, assert_same_run, succeeds, train_command, wandb_records, weights
from sklearn.metrics import f1_score

import sdlbfgs
from sdlbfgs.lightning import SigmoidSVM
from sdlbfgs.run_folder.folder import RunFolder

BASE = (
    "dataset=custom dataset._target_=own_lightning.Data model=custom model._target_=own_lightning.Classifier "
    "optimizer=adam schedule=constant batch_size=10 budget.steps=18 evaluations=3 wandb.mode=disabled"
)
BY_F1 = "tune.metric=val/f1 tune.mode=max"


def f1_of(module, size, seed):
    inputs, labels = examples(size, seed)
    return f1_score(labels, module.layers(2 * inputs).argmax(dim=1), average="macro")


def test_what_a_module_logs_becomes_columns_beside_ours(run):
    folder = run("+dataset.shifted=true wandb.mode=offline wandb.tags=[a,b] 'wandb.notes=my try'", BASE)
    rows = folder.read_rows()
    module = Classifier.load_from_checkpoint(folder.checkpoint_file)
    last = rows[-1]
    assert rows[0]["val/f1"] == pytest.approx(f1_of(Classifier(), 25, 1))
    assert last["val/f1"] == pytest.approx(f1_of(module, 25, 1))
    assert last["test/f1"] == pytest.approx(f1_of(module, 30, 2))
    assert last["val/loss/dataloader_idx_0"] != last["val/loss/dataloader_idx_1"]
    assert [row["train/examples"] for row in rows[1:]] == [60] * 3
    assert last["sfo"] == 180
    assert last["logged/sfo"] == -1
    assert last["logged/train_loss"] == -2
    assert last["=1+<b>"] == 3
    assert last["train_loss"] > 0
    assert "'=1+<b>" in next(csv.reader(folder.metrics_file.open()))
    assert folder.read_result()["status"] == "finished"
    assert folder.read_result()["logged/status"] == 4

    records = list(wandb_records(folder))
    history = [{i.nested_key[0]: json.loads(i.value_json) for i in r.history.item} for r in records if r.history.item]
    assert all(each["sfo"] >= 0 for each in history)
    assert all(each.get("train_loss", 1) > 0 for each in history)
    assert {(each["sfo"], each["val/f1"]) for each in history if "val/f1" in each} == {
        (r["sfo"], r["val/f1"]) for r in rows
    }
    assert history[-1]["test/f1"] == last["test/f1"]
    (described,) = (record.run for record in records if record.HasField("run"))
    assert list(described.tags) == ["a", "b"]
    assert described.notes == "my try"


def test_a_sweep_ranks_by_a_logged_metric_and_keeps_logged_names_as_text(tmp_path):
    succeeds(f"-m {BASE} {BY_F1} optimizer=sgd,adam optimizer.lr=0.1 hydra.sweep.dir=s", tmp_path)
    summary = list(csv.DictReader((tmp_path / "s/report/summary.csv").open()))
    ends = sorted((RunFolder(path).read_result()["val/f1"] for path in tmp_path.glob("s/*-seed0-*")), reverse=True)
    assert [float(row["value"]) for row in summary] == ends
    assert ends[0] > ends[1]
    runs = list(csv.DictReader((tmp_path / "s/report/runs.csv").open()))
    assert runs[0]["'=1+<b>"] == "3.0"
    assert runs[0]["seed"] == "0"
    assert runs[0]["logged/seed"] == "5.0"
    page = (tmp_path / "s/report/index.html").read_text()
    assert "=1+&lt;b&gt;" in page
    assert "1+<b>" not in page


def test_early_stopping_finishes_a_run_and_the_best_checkpoint_has_the_best_row(run):
    keys = "callbacks=[early_stopping,best_checkpoint] callbacks.early_stopping.patience=2 optimizer.lr=0.1"
    folder = run(f"{keys} {BY_F1} budget.steps=300 evaluations=60", BASE)
    scores = [row["val/f1"] for row in folder.read_rows()[1:]]
    result = folder.read_result()
    assert result["status"] == "finished"
    assert result["message"].startswith("It stopped early")
    assert scores.index(max(scores)) == len(scores) - 3
    best = folder.checkpoint_file.with_name("best.ckpt")
    assert f1_of(Classifier.load_from_checkpoint(best), 25, 1) == pytest.approx(max(scores))


def test_callbacks_watch_our_columns_of_a_built_in_model(run):
    keys = "callbacks=[early_stopping,best_checkpoint] tune.metric=val_accuracy dataset.val_fraction=0.2"
    folder = run(f"{keys} evaluations=30 output.iterate=uniform")
    rows = folder.read_rows()
    best = folder.checkpoint_file.with_name("best.ckpt")
    assert rows[-1]["sfo"] < 20 * 481
    assert "The answer is iterate" in folder.read_result()["message"]
    assert torch.load(best, weights_only=True)["global_step"] == rows[-4]["step"]
    assert torch.equal(sdlbfgs.load_predictor(best).model.weight, SigmoidSVM.load_from_checkpoint(best).weight)


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_batch_end", "on_validation_end"])
def test_a_callback_may_stop_the_run_anywhere_with_an_exact_count(run, hook):
    keys = (
        f"+callbacks.stop._target_=own_lightning.Stopping +callbacks.stop.hook={hook} trainer.accumulate_grad_batches=2"
    )
    result = run(f"{keys} budget.steps=12", BASE).read_result()
    assert result["status"] == "finished"
    assert result["message"] == "A callback or the module stopped it."
    assert (result["step"], result["sfo"]) == ((4, 80) if hook == "on_validation_end" else (3, 70))


@pytest.mark.parametrize(
    "optimizer",
    [
        "adam trainer.accumulate_grad_batches=2",
        "sdlbfgs_vr warm_start.steps=4 optimizer.delta=3",
        "sdlbfgs_vr optimizer.adaptive=true",
    ],
)
def test_kills_change_nothing_of_the_callbacks_state_or_of_what_is_logged(run, tmp_path, optimizer):
    keys = f"{BASE} optimizer={optimizer} +model.dropout=0.2 +callbacks.count._target_=own_lightning.Counting {BY_F1}"
    keys += (
        " callbacks=[early_stopping,best_checkpoint] callbacks.early_stopping.patience=4 evaluations=20 budget.steps=40"
    )
    kill = (
        "+callbacks.kill._target_=own_lightning.Signalling +callbacks.kill.steps=[3,5,6,7] +callbacks.kill.name=SIGKILL"
    )
    arguments = f"{keys} {kill} checkpoint.seconds=0 hydra.run.dir=r"
    for _ in range(4):
        assert train_command(arguments, tmp_path).returncode == -signal.SIGKILL
        arguments = "resume=r"
    succeeds("resume=r checkpoint.seconds=60", tmp_path)
    resumed = RunFolder(tmp_path / "r")
    whole = run(base=keys)
    assert_same_run(resumed, whole)
    best = [torch.load(each.checkpoint_file.with_name("best.ckpt"))["state_dict"] for each in (resumed, whole)]
    torch.testing.assert_close(*best, atol=0, rtol=0)


def test_other_loggers_get_our_rows_and_what_callbacks_log(run):
    keys = "loggers=tensorboard +loggers.csv._target_=lightning.pytorch.loggers.CSVLogger +trainer.log_every_n_steps=1"
    folder = run(f"{keys} +callbacks.lr._target_=pytorch_lightning.callbacks.LearningRateMonitor", BASE)
    lines = list(csv.DictReader(next(folder.path.glob("lightning_logs/*/metrics.csv")).open()))
    assert [float(line["train_loss"]) for line in lines if line["train_loss"]] == [
        r["train_loss"] for r in folder.read_rows()
    ]
    assert folder.read_result()["lr-Adam"] == pytest.approx(0.01)
    assert b"train_sng" in b"".join(file.read_bytes() for file in folder.path.glob("tensorboard/events*"))


def test_a_checkpoint_leaves_out_a_hyperparameter_that_is_an_object(run, capsys):
    folder = run("+model.network._target_=torch.nn.Identity +model.width=3", BASE)
    assert capsys.readouterr().out.count("leave out hyper_parameters.network, a Identity") == 1
    module = Classifier.load_from_checkpoint(folder.checkpoint_file, weights_only=True)
    torch.testing.assert_close(module.state_dict(), weights(folder), atol=0, rtol=0)


def test_a_stock_trainer_goes_on_from_a_runs_checkpoint(run):
    from own_lightning import Data
    from pytorch_lightning import Trainer

    trainer = Trainer(max_steps=20, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(Classifier(make_optimizer=torch.optim.Adam), Data(), ckpt_path=run(base=BASE).checkpoint_file)
    assert {int(state["step"]) for state in trainer.optimizers[0].state.values()} == {20}


@pytest.mark.parametrize("optimizer", ["adamw", "autosoap", "muon", "custom optimizer._target_=torch.optim.Adam"])
@pytest.mark.parametrize(
    "base", [f"{BASE} model.l2=0.01", f"{SMALL} model=mlp model.hidden=[4] model.l2=0.01 budget.steps=18"]
)
def test_16_mixed_ends_near_full_precision_with_the_same_count(run, base, optimizer):
    keys = f"optimizer={optimizer} optimizer.lr=0.01 trainer.gradient_clip_val=0.1 trainer.accumulate_grad_batches=2"
    mixed, full = (run(f"{keys} trainer.precision={name}", base) for name in ("16-mixed", "32-true"))
    assert mixed.read_result()["sfo"] == full.read_result()["sfo"]
    assert mixed.read_result()["train_loss"] != full.read_result()["train_loss"]
    assert mixed.read_result()["train_loss"] == pytest.approx(full.read_result()["train_loss"], rel=0.02)
    assert torch.load(mixed.checkpoint_file)["MixedPrecision"]["scale"] > 1


def test_clipping_limits_the_steps_of_a_built_in_model(run):
    folder = run("optimizer=sgd optimizer.lr=2 schedule=constant trainer.gradient_clip_val=0.001 budget.steps=1")
    assert weights(folder)["weight"].norm().item() == pytest.approx(0.002, rel=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+callbacks.mine._target_=absent.Callback", "Cannot import callbacks.mine._target_=absent.Callback"),
        ("+callbacks.mine._target_=torch.nn.Identity", "gave a Identity. Name a Lightning Callback"),
        ("+loggers.mine.name=x", "loggers.mine._target_ needs a value"),
        ("callbacks=early_stopping +callbacks.early_stopping.patiense=1", "unexpected keyword argument 'patiense'"),
        ("+callbacks.find._target_=pytorch_lightning.callbacks.LearningRateFinder", "Sweep over optimizer.lr"),
        ("tune.metric=val/f1", "add tune.mode=min or tune.mode=max"),
        ("tune.metric=val_loss tune.mode=max", "contradicts val_loss"),
        ("tune.metric=val/f2 tune.mode=max", "tune.metric=val/f2 has no value in this run.*val/f1"),
        (
            "+callbacks.stop._target_=pytorch_lightning.callbacks.EarlyStopping +callbacks.stop.monitor=val_f1",
            "EarlyStopping watches val_f1",
        ),
        ("+trainer.max_epochs=3", "Set budget.epochs"),
        ("+trainer.val_check_interval=3", "Set evaluations"),
        ("+trainer.detect_anomalies=true", "Did you mean detect_anomaly"),
        ("+trainer.profiler=fast", "Trainer refused its arguments"),
        *((f"optimizer={name} trainer.precision=16-mixed", "bf16-mixed") for name in ("svrg", "lbfgs", "sdlbfgs_auto")),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(run, tmp_path, overrides, message):
    with pytest.raises(sdlbfgs.UserError, match=message):
        run(overrides, BASE)
    assert not list(tmp_path.iterdir())


def test_a_metric_that_might_have_come_later_is_refused_at_the_first_evaluation(run):
    with pytest.raises(sdlbfgs.UserError, match="EarlyStopping watches train/lost at each evaluation"):
        run("callbacks=early_stopping tune.metric=train/lost tune.mode=min", BASE)
