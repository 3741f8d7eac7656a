import pytest
import torch
from running import SMALL, composed, succeeds, weights
from torch import nn

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.models.cnn import Cnn
from sdlbfgs.models.transformer import Transformer
from sdlbfgs.training.methods.muon import hidden_matrices
from sdlbfgs.training.run.build import build_problem

NETWORK = "dataset=poisson dataset.points=40 model.hidden=[6,6] batch_size=10 evaluations=1 wandb.mode=disabled"


@pytest.mark.parametrize(("name", "tolerance"), [("adamw", 1e-5), ("muon", 2e-3)])
def test_a_baseline_is_torchs_with_a_warm_up_and_a_decay(run, name, tolerance):
    """Muon's own bfloat16 sets its tolerance."""
    overrides = f"optimizer={name} optimizer.lr=0.01 schedule.warm_up=0.25 budget.steps=8"
    problem = build_problem(composed(f"{NETWORK} {overrides}"))
    model = problem.module
    hidden = [model.module[2].weight] if name == "muon" else []
    optimizers = [torch.optim.AdamW([p for p in model.parameters() if not any(p is each for each in hidden)])]
    optimizers += [torch.optim.Muon(hidden, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")] if hidden else []
    rows = torch.from_numpy(problem.dataset.train.features).float()
    sampler = BatchSampler(40, 10, (0, 1))
    for k, factor in enumerate([1 / 2, 1, 1, 5 / 6, 4 / 6, 3 / 6, 2 / 6, 1 / 6]):
        model.zero_grad()
        model._equation.loss(model, rows[sampler.batch(k)[1]])[0].backward()
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 0.01 * factor
            optimizer.step()
    torch.testing.assert_close(weights(run(overrides, NETWORK)), model.state_dict(), atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("name", "target", "keys"),
    [
        ("sgd", "SGD", "momentum=0.8 nesterov=true weight_decay=0.1"),
        ("sgd", "SGD", "momentum=0.8 dampening=0.5"),
        ("adam", "Adam", "betas=[0.5,0.6] eps=0.01 weight_decay=0.1 amsgrad=true"),
        ("adamw", "AdamW", "betas=[0.5,0.6] eps=0.01 weight_decay=0.1 amsgrad=true"),
        ("muon", "AdamW", "betas=[0.5,0.6] eps=0.01 weight_decay=0.1"),  # an SVM has no matrix
    ],
)
def test_a_baseline_takes_torchs_other_arguments(run, name, target, keys):
    common = "optimizer.lr=0.1 schedule=constant budget.steps=6"
    built_in = run(f"optimizer={name} {common} " + " ".join(f"optimizer.{key}" for key in keys.split()))
    custom = f"optimizer=custom optimizer._target_=torch.optim.{target} {common} "
    torch.testing.assert_close(
        weights(built_in), weights(run(custom + " ".join(f"+optimizer.{k}" for k in keys.split())))
    )


def test_each_of_muons_own_keys_changes_its_steps(run):
    keys = (
        "lr=0.01",
        "momentum=0.5",
        "nesterov=false",
        "ns_steps=2",
        "ns_coefficients=[3,-4,2]",
        "adjust_lr_fn=original",
    )
    runs = [run(f"optimizer=muon optimizer.lr=0.01 optimizer.{key} budget.steps=3", NETWORK) for key in keys]
    assert len({each.read_result()["train_loss"] for each in runs}) == len(keys)


def test_muon_has_the_hidden_matrices():
    def names(model):
        return [name for name, p in model.named_parameters() if any(p is each for each in hidden_matrices(model))]

    assert names(Cnn([8, 8], 3, False, 0, [2, 2, 2])) == ["layers.1.0.weight", "layers.2.0.weight"]
    assert names(Transformer(4, 5, 0, 4, 1, 1)) == [
        f"body.0.{x}.weight" for x in ("project.1", "merge", "mlp.1", "mlp.3")
    ]
    assert names(nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))) == ["0.weight"]
    assert not names(nn.Linear(2, 2))


def test_muon_resumes_bit_for_bit(run, tmp_path):
    whole, cut = (run(f"optimizer=muon schedule=constant budget.steps={steps}", NETWORK) for steps in (7, 3))
    succeeds(f"resume={cut.path} budget.steps=7", tmp_path)
    torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)


def test_muon_says_when_it_had_no_matrix(run):
    assert "AdamW took all the steps" in run("optimizer=muon budget.steps=2", SMALL).read_result()["message"]
