"""The user's Lightning program runs as it does under a stock `Trainer`, which is the oracle here."""

from functools import partial
from importlib import import_module

import own_lightning
import pytest
import torch
from own_lightning import EVENTS, Classifier, examples
from own_loaders import is_measuring
from running import FOR_ANY_LOSS, succeeds, weights
from torch.nn.functional import cross_entropy

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder

COMMON = "dataset=custom model=custom schedule=constant batch_size=10 evaluations=2 wandb.mode=disabled"
BASE = f"{COMMON} trainer.precision=64-true dataset._target_=own_lightning.Data model._target_=own_lightning.Classifier"
OPTIMIZERS = {
    "adamw optimizer.lr=0.05": partial(torch.optim.AdamW, lr=0.05),
    "sdlbfgs optimizer.lr=0.3 optimizer.delta=1": partial(sdlbfgs.SdLBFGS, lr=0.3, delta=1),
    "custom optimizer._target_=torch.optim.LBFGS +optimizer.max_iter=2": partial(torch.optim.LBFGS, max_iter=2),
}
ADAMW, SDLBFGS, LBFGS = OPTIMIZERS


@pytest.mark.parametrize(
    ("package", "optimizer", "arguments", "skips"),
    [
        ("pytorch_lightning", ADAMW, {}, False),
        ("pytorch_lightning", SDLBFGS, {}, True),
        ("pytorch_lightning", LBFGS, {}, False),
        ("pytorch_lightning", SDLBFGS, {"gradient_clip_val": 0.1}, False),
        ("pytorch_lightning", ADAMW, {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"}, False),
        ("lightning.pytorch", ADAMW, {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1}, False),
    ],
)
def test_hooks_counters_and_weights_are_those_of_a_stock_trainer(run, package, optimizer, arguments, skips):
    steps = 14 // arguments.get("accumulate_grad_batches", 1)
    program = " ".join(
        f"{key}._target_=own_lightning.from_package +{key}.package={package}" for key in ("dataset", "model")
    )
    program += f" +model.skips={skips} +model.kind=Recording +dataset.kind=Data"
    keys = " ".join(f"trainer.{key}={value}" for key, value in arguments.items())
    EVENTS.clear()
    folder = run(f"{program} {keys} optimizer={optimizer} budget.steps={steps}", BASE)
    ours = list(EVENTS)

    lightning = import_module(package)
    own = own_lightning.program(lightning)
    module = own.Recording(skips=skips, make_optimizer=OPTIMIZERS[optimizer])
    data = own.Data()
    EVENTS.clear()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=steps, precision="64-true", accelerator="cpu", **arguments, **quiet).fit(module, data)
    assert ours == EVENTS
    torch.testing.assert_close(weights(folder), module.state_dict(), atol=1e-6 if arguments else 1e-12, rtol=0)
    computed = sum(event[0] == "backward" for event in EVENTS)
    assert folder.read_result()["sfo"] == 10 * computed


@pytest.mark.parametrize("optimizer", FOR_ANY_LOSS)
def test_every_optimizer_counts_each_gradient_of_a_module_that_skips_batches(run, monkeypatch, optimizer):
    sizes = []
    step = Classifier.training_step

    def counted(self, batch, batch_idx):
        result = step(self, batch, batch_idx)
        sizes.append(len(batch[0]) * (not is_measuring() and result is not None))
        return result

    monkeypatch.setattr(Classifier, "training_step", counted)
    keys = "+model.skips=true trainer.accumulate_grad_batches=2 trainer.gradient_clip_val=5 budget.passes=12"
    folder = run(f"optimizer={optimizer} {keys}", BASE)
    result = folder.read_result()
    assert result["status"] == "finished"
    assert 500 < result["sfo"] == sum(sizes) <= 720
    assert result["val/loss"] != folder.read_rows()[0]["val/loss"]


@pytest.mark.parametrize("optimizer", ["adam", "sdlbfgs_vr", "custom optimizer._target_=own_optimizers.LooksAhead"])
@pytest.mark.parametrize(
    "model", ["model._target_=own_lightning.SquaresByStep", "model._target_=own_lightning.Squares"]
)
def test_accumulated_batches_step_as_one_larger_batch_does(run, optimizer, model):
    common = f"{model} optimizer={optimizer} optimizer.lr=0.02 model.l2=0.1 trainer.gradient_clip_val=2 budget.steps=7"
    accumulated, whole = (
        run(f"{common} {keys}", BASE) for keys in ("trainer.accumulate_grad_batches=2", "batch_size=20")
    )
    torch.testing.assert_close(weights(accumulated), weights(whole), atol=1e-10, rtol=0)
    assert accumulated.read_result()["sfo"] == whole.read_result()["sfo"]


@pytest.mark.parametrize(
    "optimizer", ["adam", "sdlbfgs_vr", "ssbroyden", "levenberg_marquardt", "gauss_newton", "sdlbfgs_auto"]
)
def test_a_training_step_and_a_closure_module_with_the_same_loss_take_the_same_steps(run, optimizer):
    common = f"optimizer={optimizer} model.l2=0.1 budget.steps=3 model._target_=own_lightning."
    automatic, manual = (run(common + name, BASE) for name in ("SquaresByStep", "Squares"))
    torch.testing.assert_close(weights(automatic), weights(manual), atol=1e-7, rtol=0)
    assert automatic.read_result()["train_loss"] < automatic.read_rows()[0]["train_loss"]


def test_each_call_of_a_step_sees_the_same_dropout_in_all_its_accumulated_batches(run, monkeypatch):
    masks = []
    forward = lambda self, x: masks.append(torch.rand(()).item() * (self.training and not is_measuring())) or x  # noqa: E731
    monkeypatch.setattr(torch.nn.Dropout, "forward", forward)
    run("optimizer=sdlbfgs trainer.accumulate_grad_batches=3 budget.steps=1", BASE)
    masks = [mask for mask in masks if mask]
    assert len(set(masks)) == 3
    assert masks[:3] == masks[3:]


@pytest.mark.parametrize("model", ["Classifier", "Squares"])
def test_only_the_first_call_of_a_step_logs(run, model):
    result = run(f"optimizer=sdlbfgs_vr budget.steps=12 model._target_=own_lightning.{model}", BASE).read_result()
    assert result["train/examples" if model == "Classifier" else "examples"] == 60


def test_a_training_metric_sees_no_trial_point_and_no_evaluation(run, monkeypatch):
    counts = []
    monkeypatch.setattr(Classifier, "on_train_epoch_end", lambda self: counts.append(self.accuracy.update_count))
    run("optimizer=sdlbfgs_vr budget.steps=12 evaluations=5", BASE)
    assert counts == [6, 6]


@pytest.mark.parametrize("stop", ["budget.steps=12", "+callbacks.stop._target_=own_lightning.Stopping"])
def test_the_last_row_is_taken_in_the_epoch_of_the_last_step(run, monkeypatch, stop):
    monkeypatch.setattr(Classifier, "scale", property(lambda self: 1 + self.current_epoch, lambda *_: None), False)
    hook = " +callbacks.stop.hook=on_train_epoch_end evaluations=1" * ("callbacks" in stop)
    folder = run(f"optimizer=adam {stop}{hook}", BASE)
    module = Classifier.load_from_checkpoint(folder.checkpoint_file)
    inputs, labels = examples(60, 0)
    result = folder.read_result()
    assert result["status"] == "finished"
    assert result["step"] == 12
    assert result["train_loss"] == pytest.approx(2 * cross_entropy(module.layers(2 * inputs), labels).item(), rel=1e-5)


@pytest.mark.parametrize(("optimizer", "epochs", "steps"), [("adam", 7, 42), ("sdlbfgs_vr", 2, 11)])
def test_the_trainer_knows_the_length_of_the_run_and_its_data(run, optimizer, epochs, steps):
    result = run(f"optimizer={optimizer} budget.passes=7.2 batch_size=10 model._target_=own_lightning.Limits", BASE)
    assert abs(result.read_result()["step"] - steps) <= 1
    assert EVENTS[-1][1:] == (result.read_result()["step"], 60, [("fit", 1), ("test", 1)])
    assert EVENTS[-1][0] == -(-result.read_result()["step"] // 6)


def test_a_hook_may_skip_the_rest_of_an_epoch(run):
    EVENTS.clear()
    result = run("optimizer=adam budget.steps=5 model._target_=own_lightning.ShortEpochs", BASE).read_result()
    assert [(epoch, index) for epoch in range(3) for index in range(3)][:7] == EVENTS
    assert result["sfo"] == 50


def test_a_parameter_trains_from_when_a_callback_thaws_it(run):
    start = Classifier().layers[0].weight.double()
    thawing = "+callbacks.thaw._target_=own_lightning.Thawing"
    for optimizer in ("adam", "autosoap", "sdlbfgs_vr", "muon"):
        frozen, thawed = (weights(run(f"optimizer={optimizer} budget.steps={n} {thawing}", BASE)) for n in (6, 8))
        assert torch.equal(frozen["layers.0.weight"], start)
        assert not torch.equal(thawed["layers.0.weight"], start)
    with pytest.raises(sdlbfgs.UserError, match="frozen or thawed"):
        run(f"optimizer=lbfgs {thawing}", BASE)


def test_two_ranks_equal_one_with_accumulation_clipping_and_callbacks(run, tmp_path):
    keys = f"{BASE} optimizer=sdlbfgs_vr optimizer.delta=1 batch_size=7"
    keys += " trainer.accumulate_grad_batches=2 trainer.gradient_clip_val=0.3"
    keys += (
        " budget.steps=9 +model.skips=true callbacks=[early_stopping,best_checkpoint] tune.metric=val/f1 tune.mode=max"
    )
    succeeds(f"{keys} trainer.devices=2 hydra.run.dir=r", tmp_path)
    ranks = RunFolder(tmp_path / "r")
    alone = run(base=keys)
    torch.testing.assert_close(weights(ranks), weights(alone), atol=1e-8, rtol=0)
    for column in ("sfo", "train_loss", "val/f1", "val/loss", "test/f1"):
        assert ranks.read_result()[column] == pytest.approx(alone.read_result()[column])


def test_a_data_module_from_the_other_package_serves_a_built_in_model(run):
    data = "dataset._target_=own_lightning.from_package +dataset.package=lightning.pytorch +dataset.kind=Data"
    common = f"{COMMON} model=mlp optimizer=adam budget.steps=4"
    other = run(data, common)
    same = run("dataset._target_=own_lightning.Data", common)
    torch.testing.assert_close(weights(other), weights(same), atol=0, rtol=0)
