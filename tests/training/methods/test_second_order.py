"""Custom optimizers that ask for more than a gradient: graphs, names, and a closure now and then."""

import pytest
import torch
from running import SMALL, assert_same_run, composed, succeeds, weights

from sdlbfgs import UserError
from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.run.build import build_problem

M = 20
OWN = "optimizer=custom optimizer._target_=own_optimizers."
CAUCHY = f"{OWN}Cauchy optimizer.create_graph=true"
LINE = "dataset=custom dataset._target_=second_order_code.points model=custom evaluations=1 wandb.mode=disabled"


@pytest.mark.parametrize("name", ["Cauchy", "CauchyByClosure"])
@pytest.mark.parametrize("model", ["plain", "Trained"])
@pytest.mark.parametrize("batches", ["batch_size=20", "batch_size=10 trainer.accumulate_grad_batches=2"])
def test_a_hessian_vector_product_is_that_of_the_batchs_objective(run, name, model, batches):
    """The oracle is the matrix of a ridge regression."""
    from second_order_code import START, points

    keys = f"{LINE} model._target_=second_order_code.{model} model.l2=0.3 trainer.precision=64 {batches}"
    folder = run(f"{OWN}{name} optimizer.create_graph=true budget.steps=3", keys)
    features, targets = (each.double() for each in points()["train"])
    x = START.double()
    sampler = BatchSampler(len(targets), M, (0, 1))
    for step in range(3):
        rows = sampler.batch(step)[1]
        hessian = 2 * features[rows].T @ features[rows] / M + 0.6 * torch.eye(3, dtype=torch.float64)
        gradient = hessian @ x - 2 * features[rows].T @ targets[rows].flatten() / M
        x = x - gradient @ gradient / (gradient @ hessian @ gradient) * gradient
    (found,) = weights(folder).values()
    torch.testing.assert_close(found.flatten(), x, atol=1e-7, rtol=0)
    assert folder.read_result()["sfo"] == 3 * 2 * M


@pytest.mark.parametrize(
    "problem",
    [
        SMALL,
        "dataset=poisson dataset.points=40 batch_size=20 evaluations=1 wandb.mode=disabled",
        "dataset=text model.width=8 model.layers=1 batch_size=20 evaluation_size=8 evaluations=1 wandb.mode=disabled",
    ],
)
def test_each_backward_pass_through_the_gradient_costs_a_batch(run, problem):
    result = run(f"{CAUCHY} +optimizer.products=3 optimizer.lr=0.01 budget.steps=2", problem).read_result()
    assert result["status"] == "finished"
    assert result["sfo"] == 2 * (1 + 3) * M


def test_a_product_that_the_budget_cannot_pay_for_is_not_made(run):
    result = run(f"{CAUCHY} +optimizer.products=3 optimizer.lr=0.01 budget.sfo={3 * 4 * M + 2 * M}").read_result()
    assert result["step"] == 3
    assert result["sfo"] <= 3 * 4 * M + 2 * M
    with pytest.raises(UserError, match="budget"):
        run(f"{CAUCHY} +optimizer.products=3 budget.sfo={3 * M}")


def test_a_config_file_need_not_list_the_switches(tmp_path):
    (tmp_path / "c/optimizer").mkdir(parents=True)
    (tmp_path / "c/optimizer/mine.yaml").write_text("_target_: own_optimizers.Cauchy\nlr: 0.01\n")
    overrides = "optimizer=mine,sgd optimizer.create_graph=true budget.steps=2 hydra.sweep.dir=s"
    succeeds(f"--config-dir c -m {SMALL} {overrides}", tmp_path)
    costs = [RunFolder(file.parent).read_result()["sfo"] for file in sorted(tmp_path.rglob("result.json"))]
    assert costs == [2 * 2 * M, 2 * M]


def test_an_optimizer_gets_the_names_that_the_users_module_gives(run):
    keys = f"{LINE} model._target_=second_order_code.two_layers {OWN}BiasesAlone optimizer.named=true budget.steps=2"
    start = build_problem(composed(keys)).module.module.state_dict()
    folder = run(base=keys)
    moved = [name for name, value in weights(folder).items() if not torch.equal(value, start[name])]
    assert moved == ["0.bias", "1.bias"]
    assert "'0.weight'" in repr(torch.load(folder.checkpoint_file)["sdlbfgs"]["method"])


@pytest.mark.parametrize(("phase", "gradients"), [(0, 6 + 2), (1, 6 + 2 * 2)])
def test_an_optimizer_that_sometimes_calls_its_closure_steps_once_with_a_gradient(run, reference_run, phase, gradients):
    """An optimizer that calls the closure in its first step gets a gradient beforehand only when it reads one."""
    probing = run(f"{OWN}Probing +optimizer.phase={phase} budget.steps=6")
    plain = reference_run(f"{OWN}Never budget.steps=6")
    torch.testing.assert_close(weights(probing), weights(plain), atol=0, rtol=0)
    assert probing.read_result()["sfo"] == gradients * M


def test_a_search_space_plays_no_part_in_a_single_run(run):
    plain = f"{OWN}Once budget.steps=3"
    with_space = run(f"{plain} +optimizer.search.lr.log=[0,1]")
    assert "search" not in with_space.read_config()["optimizer"]
    assert_same_run(with_space, run(plain))
