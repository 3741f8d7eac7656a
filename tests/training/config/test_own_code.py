import numpy as np
import pytest
import torch
from own_code import curve, smooth
from running import weights

import sdlbfgs

OWN = "model=custom dataset=custom optimizer=sdlbfgs_auto wandb.mode=disabled evaluations=1"
CURVE = f"{OWN} dataset._target_=own_code.curve model._target_=own_code.smooth"


def test_the_objective_is_the_users_loss_and_l2(run):
    folder = run("model.loss=torch.nn.SmoothL1Loss model.l2=1e-5 budget.passes=100", base=CURVE)
    model = smooth(1)
    x, y = curve()[0].tensors
    model.load_state_dict(weights(folder))
    expected = torch.nn.SmoothL1Loss()(model(x), y) + 1e-5 * sum(p.square().sum() for p in model.parameters())
    assert folder.read_result()["train_loss"] == pytest.approx(expected.item(), rel=1e-4)
    assert folder.read_result()["test_accuracy"] is None
    np.testing.assert_allclose(sdlbfgs.load_predictor(folder.path).predict([[0.5], [-1]]), [0.25, 1], atol=0.05)


def test_whole_number_features_reach_an_embedding(run):
    folder = run("dataset._target_=own_code.tokens model._target_=own_code.embedding", base=OWN)
    assert sdlbfgs.load_predictor(folder.path).predict([[0, 5, 5], [5, 0, 0]]) == ["0", "1"]


def test_own_data_gets_a_model_by_default(run):
    base = "dataset=custom dataset._target_=own_code.blobs optimizer=sdlbfgs_auto wandb.mode=disabled"
    assert run(base=base).read_result()["test_accuracy"] > 0.9


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model._target_=own_code.absent", "Cannot import model._target_=own_code.absent"),
        ("model._target_=null", "model._target_ needs a value"),
        ("+model.width=3", "unexpected keyword argument 'width'"),
        ("+model.num_features=9", r"fail on inputs of shape \[1\]"),
        ("+model.outputs=2", "the outputs have shape"),
        ("model._target_=own_code.curve", "must give a torch.nn.Module"),
        ("dataset._target_=own_code.embedding", "gave a Sequential"),
    ],
)
def test_code_that_does_not_fit_is_refused(run, overrides, message):
    with pytest.raises(sdlbfgs.UserError, match=message):
        run(overrides, base=CURVE)
