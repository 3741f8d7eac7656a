"""How often a whole run waits for the device between two evaluations."""

import pytest
import torch
from running import composed

from sdlbfgs import AutoSOAP, StochasticGaussNewton
from sdlbfgs.training.run.build import build_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*non-meta parameter")
QUIET = "wandb.mode=disabled evaluations=1 batch_size=10"
SPARSE = "dataset.features=12 dataset.density=0.3 dataset.train_size=40 dataset.test_size=20"
POISSON = "dataset=poisson dataset.points=20 model.hidden=[4] evaluation_size=20"
ARRAYS = "dataset=custom dataset._target_=own_code.blobs"


def waits_of_more_steps(gpu, run, overrides, few=6, more=10):
    """Returns the waits that so many more steps add to a run. Its evaluations and checkpoints stay the same."""
    counts = []
    for steps in (few, few + more):
        with gpu() as device:
            result = run(
                f"{overrides} budget.steps={steps} trainer.accelerator={device.accelerator}", QUIET
            ).read_result()
            counts.append(device.waits)
        assert result["step"] == steps
    return counts[1] - counts[0]


@pytest.mark.parametrize(
    "overrides",
    [
        *(f"{POISSON} optimizer={name}" for name in ("sgd", "adamw", "muon", "svrg", "sdbfgs", "sdlbfgs")),
        f"{POISSON} optimizer=custom optimizer._target_=torch.optim.RMSprop",
        f"{POISSON} optimizer=sdlbfgs_vr optimizer.adaptive=true trainer.gradient_clip_val=0.1 output.iterate=uniform",
        f"{SPARSE} model=mlp model.hidden=[3] optimizer=sdlbfgs_vr warm_start.steps=2",
        f"{ARRAYS} model=custom model._target_=own_code.stateful optimizer=sdlbfgs optimizer.lr=0.01",
    ],
)
def test_steps_and_snapshots_add_no_wait(gpu, run, overrides):
    assert waits_of_more_steps(gpu, run, overrides) == 0


@pytest.mark.parametrize("optimizer", ["autosoap", "gauss_newton"])
def test_an_optimizer_that_reads_numbers_waits_no_more_than_in_a_plain_loop(gpu, run, optimizer):
    problem = build_problem(composed(f"{QUIET} {POISSON}"))
    module = problem.module
    with gpu() as device:
        points = torch.from_numpy(problem.dataset.train.features[:10]).float().to(device.device)
        plain = (AutoSOAP if optimizer == "autosoap" else StochasticGaussNewton)(module.to(device.device).parameters())

        def closure():
            plain.zero_grad()
            loss = module.loss((points, None))
            loss.backward()
            return loss

        counts = []
        for _ in range(16):
            plain.step(closure)
            counts.append(device.waits)
    assert 0 < waits_of_more_steps(gpu, run, f"{POISSON} optimizer={optimizer}") <= counts[15] - counts[5]


@pytest.mark.parametrize("optimizer", ["sgd", "sdlbfgs_vr"])
def test_a_run_that_diverges_on_the_device_stops_soon_after(gpu, run, optimizer):
    keys = f"{SPARSE} optimizer={optimizer} optimizer.lr=1e20 schedule=constant budget.steps=1000"
    with gpu() as device:
        result = run(f"{keys} trainer.accelerator={device.accelerator}", QUIET).read_result()
    assert result["status"] == "diverged"
    assert result["step"] < 100


def test_the_diagnostics_of_a_device_are_the_cpus(gpu, run):
    keys = f"{SPARSE} model=mlp model.hidden=[3] optimizer=sdlbfgs budget.steps=12 evaluations=3 trainer.precision=64"
    expected = run(keys, QUIET).read_rows()
    with gpu() as device:
        rows = run(f"{keys} trainer.accelerator={device.accelerator}", QUIET).read_rows()
    assert [row | {"seconds": 0} for row in rows] == [pytest.approx(row | {"seconds": 0}) for row in expected]
    assert 0 < rows[1]["seconds"] < rows[2]["seconds"]
