"""Runs on a pretend GPU, which has no float64, as Apple's have none. No real GPU has run these."""

import numpy as np
import pytest
import torch
from pretend_gpu import DEVICE, pretend_gpu
from running import FOR_ANY_LOSS, composed, weights

import sdlbfgs
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.run.train import train
from sdlbfgs.training.storage.job import Job

pytestmark = pytest.mark.filterwarnings("ignore:.*non-meta parameter")
QUIET = "wandb.mode=disabled evaluations=2 batch_size=10 budget.steps=4"
SPARSE = "dataset.features=12 dataset.density=0.3 dataset.train_size=40 dataset.test_size=20"
OWN = "dataset=custom dataset._target_=own_lightning.Data"
POISSON = "dataset=poisson dataset.points=20 model.hidden=[4] evaluation_size=20"
INTERRUPT = "+callbacks.stop._target_=own_lightning.Signalling +callbacks.stop.steps=[2]"


def test_the_device_refuses_what_a_real_one_does():
    with pretend_gpu(has_float64=False):
        ones = torch.ones(2, device=DEVICE)
        assert (ones + ones).tolist() == [2, 2]
        with pytest.raises(RuntimeError, match="same device"):
            ones + torch.ones(2)
        with pytest.raises(TypeError, match="no float64"):
            ones.double()


@pytest.mark.parametrize(
    "overrides",
    [
        *(f"{SPARSE} optimizer={name}" for name in FOR_ANY_LOSS),
        f"{SPARSE} optimizer=custom optimizer._target_=own_optimizers.Averaged warm_start.steps=1",
        f"{SPARSE} optimizer=sdlbfgs_vr output.iterate=uniform trainer.gradient_clip_val=0.1 callbacks=best_checkpoint",
        f"{OWN} model=mlp model.hidden=[3] optimizer=muon",
        f"{POISSON} optimizer=sdlbfgs",
        f"{POISSON} optimizer=levenberg_marquardt trainer.precision=64-true",
        f"{POISSON} optimizer=gauss_newton",
        "dataset=text dataset.window=4 model.width=4 model.heads=1 model.layers=1 evaluation_size=4 optimizer=autosoap",
        "dataset=custom dataset._target_=own_code.images model=cnn model.channels=[2] optimizer=sdlbfgs_vr",
        f"{OWN} model=custom model._target_=own_lightning.Recurrent trainer.accumulate_grad_batches=2",
    ],
)
def test_a_run_on_the_device_is_interrupted_goes_on_and_predicts_as_on_the_cpu(run, tmp_path, overrides):
    on_cpu = run(overrides, QUIET)
    config = composed(f"{QUIET} {overrides} {INTERRUPT}")
    folder = RunFolder(tmp_path / "device")
    with pretend_gpu(has_float64=config.trainer.double) as device:
        assert train(Job(config, folder))["status"] == "interrupted"
        result = train(Job(config, folder, checkpoint=folder.checkpoint_file, continues=True))
        assert device.operations > 100
    assert result["status"] == "finished"
    assert result["sfo"] == on_cpu.read_result()["sfo"]
    assert result["train_loss"] == pytest.approx(on_cpu.read_result()["train_loss"], rel=1e-2)
    assert weights(folder).keys() == weights(on_cpu).keys()
    predictor = sdlbfgs.load_predictor(folder.path)
    if "text" not in overrides:
        features = np.ones((3, *predictor._preprocessing.shape))
        assert len(predictor.predict(features)) == 3
