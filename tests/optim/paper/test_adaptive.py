"""The adaptive rules, against a literal transcription and on networks where the paper's rule explodes."""

import copy
from functools import partial

import numpy as np
import oracles
import pytest
import torch
from running import on_ranks
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector

from sdlbfgs import SdLBFGS, SdLBFGSVR

X = 2 * torch.rand(400, 3, generator=torch.Generator().manual_seed(0)) - 1
Y = 50 * (3 * X).sin().sum(dim=1, keepdim=True)


def closure_of(optimizer, loss, rows):
    def closure():
        optimizer.zero_grad()
        value = loss(rows)
        value.backward()
        return value

    return closure


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 1))


def error_of(model, scale=1.0):
    dtype = next(model.parameters()).dtype
    return lambda rows: scale * (model(X[rows].to(dtype)) - Y[rows]).square().mean()


def train(optimizer, loss, passes, rows=None):
    rows = torch.arange(400) if rows is None else rows
    for _ in range(passes):
        if hasattr(optimizer, "snapshot"):
            optimizer.snapshot(closure_of(optimizer, loss, rows))
        for batch in rows.chunk(10):
            optimizer.step(closure_of(optimizer, loss, batch))


def svm_iterates(problem, make, inner_steps):
    x = torch.tensor(problem.start, requires_grad=True)
    optimizer, loss = make([x]), partial(problem.loss, x)
    for k, batch in enumerate(problem.batches):
        if inner_steps and k % inner_steps == 0:
            optimizer.snapshot(closure_of(optimizer, loss, problem.all))
        optimizer.step(closure_of(optimizer, loss, batch))
        yield x.detach().numpy().copy()


def test_it_equals_the_dense_oracle():
    events = set()
    for seed, history_size in enumerate((0, 1, 5, 20)):
        for cls, inner_steps in ((SdLBFGS, None), (SdLBFGSVR, 8)):
            problem = oracles.SigmoidSvm(seed)
            problem.batches = [batch[:5] for batch in problem.batches] * (1 if inner_steps else 2)
            make = partial(cls, lr=0.1 if cls is SdLBFGS else 2.0, history_size=history_size, initial_matrix="scalar")
            expected = oracles.adaptive_iterates(problem, make.keywords["lr"], history_size, inner_steps, events)
            np.testing.assert_allclose(list(svm_iterates(problem, make, inner_steps)), list(expected), atol=1e-6)
    assert events == {"went back", "out of reach", "past the minimum"}


@pytest.mark.filterwarnings("ignore:Skipped a")
@pytest.mark.parametrize("cls", [SdLBFGS, SdLBFGSVR])
def test_it_learns_where_the_papers_defaults_explode_and_are_told_of_it(cls):
    model = network()
    with pytest.warns(RuntimeWarning, match="adaptive=True"):
        train(cls(model.parameters(), adaptive=False), error_of(model), 10)
    model = network()
    start = error_of(model)(slice(None))
    train(cls(model.parameters()), error_of(model), 20)
    assert error_of(model)(slice(None)) < 0.35 * start


@pytest.mark.parametrize("cls", [SdLBFGS, SdLBFGSVR])
def test_neither_the_scale_of_the_loss_nor_delta_plays_a_part(cls):
    ends = []
    for scale, delta in ((1, 0.1), (2**-20, 100), (2**20, 1e-4)):
        model = network().double()
        train(cls(model.parameters(), delta=delta, adaptive=True), error_of(model, scale), 2)
        ends.append(parameters_to_vector(model.parameters()))
    torch.testing.assert_close(ends[1], ends[0])
    torch.testing.assert_close(ends[2], ends[0])


@pytest.mark.parametrize("cls", [SdLBFGS, SdLBFGSVR])
def test_it_takes_as_many_gradients_as_the_papers_step(cls):
    counts = []
    for adaptive in (False, True):
        model, calls = network(), []
        model.register_forward_hook(lambda *_, calls=calls: calls.append(1))
        train(cls(model.parameters(), lr=1e-4, delta=1e3, adaptive=adaptive), error_of(model), 3)
        counts.append(len(calls))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("p", [1, 3])
def test_its_eigenvalues_are_bounded_with_no_condition_on_gamma(p):
    """The bounds are those of docs/adaptive.md. The Hessians are indefinite, where the paper's gamma has no bound."""
    rng = np.random.default_rng(0)
    kappa, least_curvature = 2.0, 0.5
    x = torch.tensor(rng.normal(size=6), requires_grad=True)
    optimizer = SdLBFGS([x], history_size=p, initial_matrix="scalar")
    first = None
    for _ in range(100):
        curvatures = torch.tensor(rng.uniform(least_curvature, kappa, size=6) * rng.choice([-1, 1], size=6))
        first = first or (curvatures * x).norm().item() / (0.2 * max(x.norm().item(), 1))
        optimizer.step(lambda c=curvatures: setattr(x, "grad", c * x.detach()))
        hessian = optimizer._current_engine().hessian
        least, greatest = min(least_curvature, first), max(kappa, first)
        assert least <= hessian.gamma <= greatest
        matrix = torch.empty(6, 6, dtype=torch.float64)
        for unit, row in zip(torch.eye(6, dtype=torch.float64), matrix, strict=True):
            hessian.multiply(unit, 1.0, row)
        eigenvalues = torch.linalg.eigvalsh(matrix)
        assert eigenvalues[0] >= 1 / ((4 * p + 1) * greatest)
        assert eigenvalues[-1] <= (16**p + 4 * (16**p - 1) / 15) / least


@pytest.mark.parametrize("change", ["the loss", "the weights"])
def test_a_rise_that_the_user_made_is_not_undone(change):
    model = network()
    optimizer = SdLBFGSVR(model.parameters(), adaptive=True)
    train(optimizer, error_of(model), 3)
    if change == "the weights":
        model.load_state_dict(network().state_dict())
    left = parameters_to_vector(model.parameters())
    optimizer.snapshot(closure_of(optimizer, error_of(model, 100 if change == "the loss" else 1), slice(None)))
    assert torch.equal(parameters_to_vector(model.parameters()), left)


@pytest.mark.parametrize("initial_matrix", ["kronecker", "scalar"])
@pytest.mark.parametrize("step_of_edit", [None, 0, 4, 9])
def test_going_back_never_undoes_an_edit_of_the_weights(initial_matrix, step_of_edit):
    """The steps follow the wrong sign of the loss, so that the snapshot finds a rise which the batches have seen."""
    model = network()
    optimizer = SdLBFGSVR(model.parameters(), lr=1e-3, initial_matrix=initial_matrix)
    loss = error_of(model)

    def misleading(rows):
        return 2 * loss(rows).detach() - loss(rows)

    start = parameters_to_vector(model.parameters())
    optimizer.snapshot(closure_of(optimizer, misleading, slice(None)))
    for step, batch in enumerate(torch.arange(400).chunk(10)):
        optimizer.step(closure_of(optimizer, misleading, batch))
        if step == step_of_edit:
            model[0].weight.data[0, 0] = 0
    left = parameters_to_vector(model.parameters())
    optimizer.snapshot(closure_of(optimizer, misleading, slice(None)))
    assert torch.equal(parameters_to_vector(model.parameters()), start if step_of_edit is None else left)


@pytest.mark.parametrize(
    ("options", "is_adaptive"),
    [
        ({}, True),
        ({"lr": 1, "history_size": 3}, True),
        ({"delta": 0.1}, False),
        ({"damping": "powell"}, False),
        ({"estimator": "sarah"}, False),
        ({"adaptive": False}, False),
        ({"delta": 0.1, "adaptive": True}, True),
    ],
)
def test_they_are_the_default_unless_an_option_belongs_to_the_papers_rule(options, is_adaptive):
    (group,) = SdLBFGSVR(network().parameters(), **options).param_groups
    assert (group.get("adaptive", False), group["delta"]) == (is_adaptive, 0.1)


@pytest.mark.parametrize(
    "options", [{"delta": 1e3, "lr": 1e-3}, {"initial_matrix": "scalar"}, {"initial_matrix": "diagonal"}]
)
def test_a_loaded_state_goes_on_by_the_rule_that_wrote_it(options):
    model = network()
    train(optimizer := SdLBFGSVR(model.parameters(), **options), error_of(model), 1)
    twin = copy.deepcopy(model)
    (loaded := SdLBFGSVR(twin.parameters())).load_state_dict(optimizer.state_dict())
    train(optimizer, error_of(model), 1)
    train(loaded, error_of(twin), 1)
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("options", [{"initial_matrix": "dense"}, {"initial_matrix": "diagonal", "delta": 1}])
def test_an_initial_matrix_that_cannot_be_had_is_refused(options):
    with pytest.raises(ValueError, match="initial_matrix"):
        SdLBFGS(network().parameters(), **options)


def test_weight_decay_counts_in_the_objective():
    """The loss itself rises in each pass here, as the decay pulls the weights from its minimum."""
    x = torch.ones(4, dtype=torch.float64, requires_grad=True)
    optimizer = SdLBFGSVR([{"params": [x], "weight_decay": 2.0}], adaptive=True)
    train(optimizer, lambda _: (x - 1).square().sum(), 15)
    assert x.tolist() == pytest.approx([0.5] * 4)


def test_a_scheduler_multiplies_the_step_size():
    model = network()
    train(optimizer := SdLBFGS(model.parameters(), adaptive=True), error_of(model), 1)
    steps = []
    for factor in (0.01, 0.001):
        twin, other = copy.deepcopy((model, optimizer))
        torch.optim.lr_scheduler.LambdaLR(other, lambda _, factor=factor: factor)
        other.step(closure_of(other, error_of(twin), slice(40)))
        steps.append((parameters_to_vector(twin.parameters()) - parameters_to_vector(model.parameters())).norm().item())
    assert steps[0] == pytest.approx(10 * steps[1], rel=0.01)


def weights_under_ddp():
    rank, size = (torch.distributed.get_rank(), 2) if torch.distributed.is_initialized() else (0, 1)
    model = network().double()
    wrapped = DistributedDataParallel(model) if size > 1 else model
    optimizer = SdLBFGSVR(wrapped.parameters(), lr=1.0, history_size=5, adaptive=True)
    train(optimizer, error_of(wrapped), 4, torch.arange(40)[rank::size])
    return parameters_to_vector(model.parameters()).detach(), optimizer.state[model[0].weight]["anchor_loss"]


def test_ranks_under_ddp_judge_one_objective():
    alone = weights_under_ddp()
    for on_rank in on_ranks(2, weights_under_ddp):
        torch.testing.assert_close(on_rank, alone, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"damping": "powell"}, "Leave out damping"), ({"estimator": "sarah"}, "Leave out estimator")],
)
def test_it_needs_the_papers_damping_and_estimator(options, words):
    with pytest.raises(ValueError, match=words):
        SdLBFGSVR(network().parameters(), adaptive=True, **options)


def test_groups_cannot_differ_in_it():
    model = network()
    with pytest.raises(ValueError, match="share one adaptive"):
        SdLBFGS([{"params": model[0].parameters(), "adaptive": False}, {"params": model[2].parameters()}])
