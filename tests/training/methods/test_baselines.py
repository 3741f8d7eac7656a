"""The baselines of the extra take the steps of their own classes in a plain loop."""

import sys

import pytest
import pytorch_optimizer
import torch
from running import composed, weights
from torch.optim.optimizer import register_optimizer_step_post_hook

from sdlbfgs import UserError
from sdlbfgs.training.run.build import build_problem
from sdlbfgs.training.run.components import checked

KEYS = (
    "dataset.features=6 dataset.density=1 dataset.train_size=30 dataset.test_size=10 model=mlp model.hidden=[4] "
    "model.l2=0 batch_size=30 budget.steps=25 schedule=constant trainer.precision=64-true evaluations=3 "
    "wandb.mode=disabled"
)
PLAIN = {
    "soap": lambda parameters: pytorch_optimizer.SOAP(parameters, lr=0.01),
    "schedule_free": lambda parameters: pytorch_optimizer.ScheduleFreeAdamW(parameters, lr=0.01, warmup_steps=20),
    "prodigy": lambda parameters: pytorch_optimizer.Prodigy(parameters, safeguard_warmup=True),
    "lion": lambda parameters: pytorch_optimizer.Lion(parameters, lr=0.001),
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_baseline_ends_where_its_class_does(run, name):
    """SOAP magnifies a difference in rounding, so its loop checks the run's gradients and then takes them."""
    gradients = []

    def record(optimizer, *_):
        gradients.append([weight.grad.clone() for weight in optimizer.param_groups[0]["params"]])

    with register_optimizer_step_post_hook(record):
        folder = run(f"optimizer={name}", KEYS)
    problem = build_problem(composed(f"{KEYS} optimizer={name}"))
    model = problem.module
    features, targets = problem.dataset.train
    batch = torch.from_numpy(features.toarray()), torch.from_numpy(targets)
    optimizer = PLAIN[name](model.parameters())
    getattr(optimizer, "train", int)()
    for recorded in gradients:
        optimizer.zero_grad()
        model.loss(batch).backward()
        for weight, gradient in zip(model.parameters(), recorded, strict=True):
            if name == "soap":
                torch.testing.assert_close(gradient, weight.grad)
                weight.grad = gradient
        optimizer.step()
    getattr(optimizer, "eval", int)()
    assert folder.read_result()["sfo"] == 30 * len(gradients) == 750
    torch.testing.assert_close(weights(folder), model.state_dict(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", PLAIN)
def test_a_missing_extra_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "pytorch_optimizer", None)
    with pytest.raises(UserError, match=r"pip install 'sdlbfgs\[baselines\]'"):
        checked("optimizer", composed(f"optimizer={name}").optimizer)
