"""Steps that are replayed as graphs. The oracle is the same run with no capture."""

from functools import partial

import pytest
import torch
from own_lightning import examples
from pytorch_lightning import Callback, Trainer
from running import composed, weights
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs import SdLBFGS, SdLBFGSVR, SSBroyden, UserError
from sdlbfgs.lightning import ClosureModule, SigmoidSVM
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.loop import takeover
from sdlbfgs.training.run.train import train
from sdlbfgs.training.storage.job import Job

pytestmark = pytest.mark.filterwarnings("ignore:.*non-meta parameter")
QUIET = "wandb.mode=disabled evaluations=2 batch_size=10 budget.steps=16 trainer.precision=64-true"
SPARSE = "dataset.features=12 dataset.density=0.3 dataset.train_size=80 dataset.test_size=20"
POISSON = "dataset=poisson dataset.points=80 model.hidden=[4,4] evaluation_size=20"
FEATURES, CLASSES = examples(46, 0)


@pytest.mark.parametrize(
    "overrides",
    [
        f"{SPARSE} optimizer=sdlbfgs_vr optimizer.history_size=3 schedule=cosine",
        f"{SPARSE} optimizer=sdlbfgs_vr optimizer.estimator=sarah optimizer.damping=powell optimizer.lr=0.01",
        f"{SPARSE} optimizer=sdlbfgs_vr optimizer.adaptive=true model=mlp model.hidden=[3] output.iterate=uniform",
        f"{SPARSE} optimizer=svrg warm_start.steps=7 warm_start.batch_size=10 budget.steps=20",
        f"{SPARSE} optimizer=sgd optimizer.momentum=0.9 trainer.accumulate_grad_batches=2",
        f"{POISSON} optimizer=sdlbfgs trainer.gradient_clip_val=0.1",
        f"{POISSON} optimizer=sdbfgs optimizer.lr=1e-4",
        f"{POISSON} optimizer=muon",
        f"{POISSON} optimizer=lbfgs budget.steps=5",
        f"{SPARSE} optimizer=ssbroyden budget.steps=6",
        "dataset=text dataset.window=4 model.width=4 model.heads=1 model.layers=1 evaluation_size=4 optimizer=adamw",
        "dataset=custom dataset._target_=own_code.images model=cnn model.channels=[2] optimizer=sdlbfgs",
    ],
)
def test_a_captured_run_equals_an_uncaptured_one(gpu, run, overrides):
    with gpu() as device:
        keys = f"{overrides} trainer.accelerator={device.accelerator}"
        usual = run(f"{keys} trainer.capture=false", QUIET)
        assert device.replays == 0
        captured = run(f"{keys} trainer.capture=true", QUIET)
        assert device.replays >= 3
    # torch's fused optimizers take the step size in float32, and its Muon works in bfloat16.
    tolerance = 1e-2 if "muon" in overrides else 1e-6
    torch.testing.assert_close(weights(captured), weights(usual), rtol=0, atol=tolerance)
    for row, expected in zip(captured.read_rows(), usual.read_rows(), strict=True):
        assert (row["step"], row["sfo"]) == (expected["step"], expected["sfo"])
        assert row | {"seconds": 0} == pytest.approx(expected | {"seconds": 0}, rel=10 * tolerance, nan_ok=True)


@pytest.mark.parametrize("optimizer", ["sdlbfgs_vr", "adam"])
def test_a_captured_run_resumes(gpu, run, tmp_path, optimizer):
    stop = "+callbacks.stop._target_=own_lightning.Signalling +callbacks.stop.steps=[7]"
    folder = RunFolder(tmp_path / "resumed")
    with gpu() as device:
        keys = f"{POISSON} optimizer={optimizer} optimizer.lr=0.001 trainer.capture=true"
        keys += f" trainer.accelerator={device.accelerator}"
        whole = run(keys, QUIET)
        config = composed(f"{QUIET} {keys} {stop}")
        assert train(Job(config, folder))["status"] == "interrupted"
        train(Job(config, folder, checkpoint=folder.checkpoint_file, continues=True))
    assert folder.read_result()["sfo"] == whole.read_result()["sfo"]
    torch.testing.assert_close(weights(folder), weights(whole), rtol=0, atol=0)


def test_a_replay_waits_for_nothing_and_still_ends_a_run_that_diverges(gpu, run):
    keys = f"{POISSON} optimizer=sdlbfgs_vr evaluations=1 trainer.capture=true"
    waits = []
    for steps in (8, 20):
        with gpu() as device:
            run(f"{keys} optimizer.lr=0.001 budget.steps={steps} trainer.accelerator={device.accelerator}", QUIET)
            waits.append(device.waits)
    assert waits[0] == waits[1]
    with gpu() as device:
        keys = f"{SPARSE} optimizer=svrg optimizer.lr=1e14 trainer.capture=true budget.steps=200 evaluations=1"
        result = run(f"{keys} trainer.accelerator={device.accelerator}", QUIET).read_result()
        assert device.replays > 0
    assert result["status"] == "diverged"
    assert result["step"] < 100


OBSTACLES = {
    "optimizer=autosoap": "AutoSOAP reads numbers",
    "optimizer=sdlbfgs_auto": "sdlbfgs_auto judges",
    "optimizer=custom optimizer._target_=torch.optim.Adam": "a custom optimizer",
    "dataset=custom dataset._target_=own_lightning.Data model=custom model._target_=own_lightning.Classifier": "hooks",
}


@pytest.mark.parametrize("overrides", OBSTACLES)
def test_a_step_that_cannot_be_captured_is_refused_before_anything_is_written(gpu, run, tmp_path, overrides):
    problem = "" if "dataset" in overrides else SPARSE
    with gpu() as device, pytest.raises(UserError, match=f"{OBSTACLES[overrides]}.*trainer.capture=false"):
        run(f"{problem} {overrides} trainer.capture=true trainer.accelerator={device.accelerator}", QUIET)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("overrides", "is_switched_on", "is_captured"),
    [
        (SPARSE, False, False),
        (SPARSE, True, True),
        (f"{SPARSE} optimizer=autosoap", True, False),
        ("dataset=custom dataset._target_=own_code.blobs model=custom model._target_=own_code.stateful", True, False),
    ],
)
def test_auto_captures_only_built_in_problems(gpu, run, monkeypatch, overrides, is_switched_on, is_captured):
    monkeypatch.setattr(takeover, "AUTO_CAPTURES", is_switched_on)
    with gpu() as device:
        result = run(f"{overrides} trainer.accelerator={device.accelerator}", QUIET).read_result()
        assert bool(device.replays) == is_captured
    assert result["step"] == 16


def test_on_a_cpu_the_key_has_no_effect(run):
    usual, asked = (run(f"{SPARSE} optimizer=autosoap trainer.capture={key}", QUIET) for key in ("false", "true"))
    torch.testing.assert_close(weights(asked), weights(usual), rtol=0, atol=0)


class Network(ClosureModule):
    def __init__(self, optimizer, capture, extra=lambda module, loss: loss):
        super().__init__(optimizer, l2=0.01, capture=capture)
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 2))
        self.extra = extra

    def loss(self, batch):
        return self.extra(self, nn.functional.cross_entropy(self.layers(batch[0]), batch[1]))

    def configure_optimizers(self):
        optimizer = self.optimizer(self.parameters())
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: 1 / (1 + k / 5))
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class Meddling(Callback):
    """Makes changes that a replay would miss."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 2:
            module.layers[0].weight.requires_grad_(False)
        if trainer.current_epoch == 4:
            trainer.optimizers[0].state.clear()


def fit(device, module, epochs=6, **arguments):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(
        accelerator=device.accelerator, devices=1, precision="64-true", max_epochs=epochs, **quiet, **arguments
    )
    trainer.fit(module, DataLoader(TensorDataset(FEATURES, CLASSES), 10))  # its last batch is short
    return module.state_dict(), trainer.global_step, trainer.callback_metrics["sfo"]


@pytest.mark.parametrize(
    "optimizer", [partial(SdLBFGSVR, lr=0.05, delta=1.0), torch.optim.Adam, partial(SSBroyden, max_iter=2)]
)
@pytest.mark.parametrize("callbacks", [[], [Meddling()]], ids=["left alone", "changed on the way"])
def test_a_module_is_captured_under_a_stock_trainer(gpu, optimizer, callbacks):
    with gpu() as device:
        usual = fit(device, Network(optimizer, capture=False), callbacks=callbacks)
        captured = fit(device, Network(optimizer, capture=True), callbacks=callbacks)
        assert device.replays > 3
    torch.testing.assert_close(captured, usual, rtol=0, atol=1e-6)


def test_one_call_a_step_draws_new_dropout_in_each_replay(gpu):
    dropped = lambda module, loss: loss * torch.rand((), device=loss.device)  # noqa: E731
    with gpu() as device:
        module = Network(partial(torch.optim.SGD, lr=0), True, dropped)
        losses = []
        module.on_train_batch_end = lambda outputs, batch, index: index or losses.append(outputs["loss"].item())
        fit(device, module)
    assert len(set(losses)) == 6


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda module, loss: loss * torch.rand((), device=loss.device), "as dropout does"),
        (lambda module, loss: loss * torch.rand(()).item(), "random numbers on the CPU"),
        (lambda module, loss: module.log("loss", loss) or loss, "logs values"),
        (lambda module, loss: loss if loss < 100 else 0 * loss, "recording it failed"),
    ],
)
def test_a_loss_that_a_replay_would_get_wrong_is_refused(gpu, extra, words):
    if "failed" in words and gpu.__name__ == "real_gpu":
        pytest.skip("a capture that fails may leave CUDA unusable for the other tests")
    with gpu() as device, pytest.raises(UserError, match=words):
        fit(device, Network(partial(SdLBFGS, delta=1.0), True, extra))


def test_a_hook_within_the_step_is_refused(gpu):
    class Watching(Callback):
        def on_after_backward(self, trainer, module):
            pass

    with gpu() as device, pytest.raises(UserError, match=r"Watching\.on_after_backward"):
        fit(device, SigmoidSVM(4, capture=True), callbacks=[Watching()])
