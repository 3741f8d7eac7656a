import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from torch import nn
from torch.nn.functional import mse_loss, softplus

from sdlbfgs import minimize
from sdlbfgs.optim.paper.limited import PowellLbfgs


class Logistic:
    def __init__(self, size, dtype=torch.float64, scale=1.0):
        rng = np.random.default_rng(0)
        rows = rng.normal(size=(size, 8)) * np.logspace(-0.5, 0.5, 8)
        self.rows = rows * np.sign(rows @ rng.normal(size=8) + 2 * rng.normal(size=size))[:, None]
        self.weight = torch.zeros(8, dtype=dtype, requires_grad=True)
        self.size = size
        self.scale = scale
        self.calls = []

    def loss(self, indices):
        self.calls.append(len(indices))
        margins = torch.from_numpy(self.rows)[indices].to(self.weight) @ self.weight
        return self.scale * (softplus(-margins).mean() + 1e-3 * self.weight.square().sum())

    def by_hand(self, x):
        margins = self.rows @ x
        gradient = -self.rows.T @ scipy.special.expit(-margins) / self.size + 2e-3 * x
        return np.logaddexp(0, -margins).mean() + 1e-3 * x @ x, gradient

    def minimum(self):
        return scipy.optimize.minimize(self.by_hand, np.zeros(8), jac=True, options={"gtol": 1e-12})

    def minimize(self, **options):
        return minimize(self.loss, [self.weight], self.size, **options)


def network(*middle, size=400, dtype=torch.float32):
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(3, 16), *middle, nn.Linear(16, 1)).to(dtype), torch.randn(size, 3).to(dtype)
    targets = (inputs[:, :1] * inputs[:, 1:2]).sin()
    return model, lambda indices: mse_loss(model(inputs[indices]), targets[indices])


def methods(result):
    return list(dict.fromkeys(entry.method for entry in result.history[1:]))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize(("size", "used"), [(100, ["full-batch"]), (3000, ["first-order", "quasi-Newton"])])
def test_it_finds_scipys_minimum_at_any_scale(size, used, scale):
    problem = Logistic(size, scale=scale)
    result = problem.minimize()
    value, gradient = problem.by_hand(problem.weight.detach().numpy())
    assert value == pytest.approx(problem.minimum().fun, abs=1e-7)
    assert result.objective == pytest.approx(scale * value)
    assert result.exact
    assert result.gradient_norm == pytest.approx(scale * np.linalg.norm(gradient), rel=1e-3, abs=1e-12 * scale)
    assert methods(result) == used


@pytest.mark.parametrize("size", [1, 7, 201, 1000])
@pytest.mark.parametrize("passes", [1, 2.5, 5, 17.3])
def test_the_budget_is_never_exceeded_and_the_count_is_exact(size, passes):
    problem = Logistic(size)
    result = problem.minimize(passes=passes)
    assert sum(problem.calls) == result.sfo <= passes * size
    at_the_answer = problem.by_hand(problem.weight.detach().numpy())[0]
    is_tiny_budget = passes * size < 50 and passes < 5
    assert at_the_answer < (1.5 if is_tiny_budget else 1) * math.log(2)
    assert result.exact == (passes >= 5 or size == 1)


def test_a_large_set_needs_no_full_pass():
    problem = Logistic(1_000_000, torch.float32)
    problem.minimize(passes=0.25)
    assert problem.by_hand(problem.weight.detach().numpy())[0] < Logistic(1_000_000).by_hand(np.zeros(8))[0] * 0.75
    assert max(problem.calls) <= 3000


@pytest.mark.parametrize("passes", [5, 30])
def test_a_start_at_the_minimum_is_not_made_worse(passes):
    problem = Logistic(1000)
    best = problem.minimum()
    problem.weight.detach().copy_(torch.from_numpy(best.x))
    problem.minimize(passes=passes)
    assert problem.by_hand(problem.weight.detach().numpy())[0] <= best.fun + 1e-15


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [100, 500])
def test_it_stops_when_nothing_more_can_be_gained(size, dtype):
    result = Logistic(size, dtype).minimize(passes=2000)
    assert result.reason.startswith("Converged")
    assert result.sfo < 200 * size


def test_a_zero_gradient_ends_the_run():
    weight = torch.zeros(3, requires_grad=True)
    result = minimize(lambda _: weight.square().sum(), [weight], 1000)
    assert result.reason == "The gradient is zero."
    assert result.sfo == 1000


@pytest.mark.parametrize(
    ("middle", "smooth"), [([nn.Tanh()], True), ([nn.ReLU()], False), ([nn.Tanh(), nn.Dropout(0.1)], False)]
)
def test_pairs_are_used_only_where_they_measure_curvature(middle, smooth):
    model, loss = network(*middle, size=2000)
    result = minimize(loss, model.parameters(), 2000, passes=20)
    assert ("quasi-Newton" in methods(result)) == smooth
    assert result.objective < 0.4 * result.history[0].objective


def test_it_returns_to_first_order_steps_when_pairs_fail(monkeypatch):
    monkeypatch.setattr(PowellLbfgs, "multiply", lambda _, vector, scale, out: torch.mul(vector, -1e6, out=out))
    problem = Logistic(1000)
    result = minimize(problem.loss, [problem.weight], 1000, passes=40)
    assert methods(result)[:2] == ["first-order", "quasi-Newton"]
    assert result.history[-1].method == "first-order"


def test_steps_that_overshoot_are_undone_and_do_not_pass_for_convergence(monkeypatch):
    monkeypatch.setattr(PowellLbfgs, "multiply", lambda _, vector, scale, out: torch.mul(vector, -1e6, out=out))
    result = Logistic(1000).minimize()
    assert methods(result) == ["first-order", "quasi-Newton"]
    assert result.history[-1].method == "first-order"


@pytest.mark.parametrize("size", [1, 1000])
def test_it_backs_off_from_an_exception(size):
    x, raised = torch.ones(1, dtype=torch.float64, requires_grad=True), []

    def loss(_):
        if x <= 0:
            raised.append(x.item())
            raise ValueError("outside the domain")
        return (49 * x - x.log()).sum()

    minimize(loss, [x], size, passes=100)
    assert raised
    assert x.item() == pytest.approx(1 / 49, rel=1e-6)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize(("size", "calls"), [(50, 6), (1000, 70), (1000, 400)])
def test_an_exception_that_persists_leaves_a_good_point(size, calls, error):
    problem = Logistic(size)

    def loss(indices):
        if len(problem.calls) >= calls:
            raise error
        return problem.loss(indices)

    with pytest.raises(error):
        minimize(loss, [problem.weight], size, passes=40)
    assert problem.by_hand(problem.weight.detach().numpy())[0] < 1.2 * problem.minimum().fun


@pytest.mark.parametrize("size", [1, 300])
def test_a_badly_scaled_fit_is_solved_before_it_says_converged(size):
    times = torch.linspace(0, 5e4, 300, dtype=torch.float64)
    answer = torch.tensor([2e3, 1e-4, 3e-2], dtype=torch.float64)
    b = (answer * torch.tensor([2, 0.3, 5])).requires_grad_()

    def loss(indices):
        t = times if size == 1 else times[indices]
        return (b[0] * (-b[1] * t).exp() + b[2] * t - 2e3 * (-1e-4 * t).exp() - 3e-2 * t - t.sin()).square().mean()

    result = minimize(loss, [b], size, passes=1000)
    assert result.reason.startswith("Converged")
    assert result.history[-1].method == "full-batch"
    torch.testing.assert_close(b, answer, rtol=1e-3, atol=0)


def test_a_wrong_gradient_does_not_pass_for_convergence():
    x = torch.ones(3, requires_grad=True)
    result = minimize(lambda _: 2 * x.detach().square().sum() - x.square().sum(), [x], 1, passes=300)
    assert "wrong gradient" in result.reason
    assert methods(result) == ["full-batch"]
    assert result.objective <= 3


def test_a_pretrained_model_gets_steps_that_it_can_bear():
    """The model's lower layer suits inputs in the hundreds. The usual step saturates it, with no rise of the loss."""
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(60, 16), nn.Tanh(), nn.Linear(16, 4)), 100 * torch.randn(1000, 60)
    model[0].weight.detach().div_(100)
    before = model[0].weight.detach().clone()
    targets = model(inputs).detach() * 2
    minimize(lambda i: mse_loss(model(inputs[i]), targets[i]), model.parameters(), 1000, passes=3)
    assert model[0].weight.norm() < 2 * before.norm()
    assert mse_loss(model(inputs), targets) < 0.12 * targets.var()


def test_steps_into_nan_are_taken_back():
    problem = Logistic(1000)
    edge = 0.5 * np.abs(problem.minimum().x).max()
    result = minimize(
        lambda i: problem.loss(i) + 0 * (edge - problem.weight.abs().max()).sqrt(), [problem.weight], 1000
    )
    assert problem.weight.abs().max() <= edge
    assert result.objective < 0.9 * math.log(2)


def test_the_seed_decides_the_answer():
    answers = [Logistic(500).minimize(passes=8, seed=seed).objective for seed in (0, 0, 1)]
    assert answers[0] == answers[1] != answers[2]


def test_a_callback_sees_the_history_and_can_stop_the_run(capsys):
    problem, seen = Logistic(1000), []
    result = problem.minimize(callback=lambda entry: seen.append(entry) or len(seen) == 2, progress=True)
    assert result.history[:2] == seen[:2]
    assert result.sfo < 4000
    assert "callback" in result.reason
    assert result.objective == pytest.approx(problem.by_hand(problem.weight.detach().numpy())[0])
    assert "objective" in capsys.readouterr().err


def test_running_statistics_advance_once_a_step():
    model, loss = network(nn.BatchNorm1d(16), nn.Tanh())
    calls = []
    minimize(lambda indices: calls.append(tuple(indices.tolist())) or loss(indices), model.parameters(), 400, passes=8)
    assert model[1].num_batches_tracked == len({batch for batch in calls if len(batch) == 20}) < len(calls)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, "autocast"])
def test_low_precision(dtype):
    model, loss = network(nn.Tanh(), dtype=torch.float32 if dtype == "autocast" else dtype)
    with torch.autocast("cpu", enabled=dtype == "autocast"):
        result = minimize(loss, model.parameters(), 400, passes=15)
    assert result.objective < 0.5 * result.history[0].objective


@pytest.mark.parametrize("size", [50, 400])
def test_awkward_parameters(size):
    frozen, unused, empty = torch.ones(2), torch.ones(2, requires_grad=True), torch.ones(0, requires_grad=True)
    strided, scalar = torch.ones(3, 2).T.requires_grad_(), torch.tensor(1.0, requires_grad=True)
    complex_, table = torch.ones(2, dtype=torch.cfloat, requires_grad=True), nn.Embedding(4, 2, sparse=True)

    def loss(indices):
        terms = strided - frozen[:, None] / 2, scalar, (complex_ - 0.5j).abs(), table(indices % 4)
        return sum(term.square().mean() for term in terms)

    result = minimize(loss, [frozen, unused, empty, strided, strided, scalar, complex_, table.weight], size)
    assert result.objective < 1e-3
    assert frozen.tolist() == unused.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"passes": 0}, "passes must"),
        ({"passes": math.inf}, "passes must"),
        ({"num_examples": 2.5}, "num_examples must"),
        ({"seed": -1}, "seed must"),
        ({"params": []}, "nothing to optimize"),
        ({"params": [{"params": []}]}, "no groups"),
        ({"params": [torch.zeros(1, requires_grad=True)]}, "does not depend"),
        ({"loss": lambda _: 1.0}, "as a tensor"),
        ({"loss": lambda _: torch.ones(2, requires_grad=True)}, "one number"),
    ],
)
def test_misuse_names_the_remedy(change, message):
    problem = Logistic(50)
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"loss": problem.loss, "params": [problem.weight], "num_examples": 50} | change)


def test_a_start_that_is_not_finite_is_refused():
    problem = Logistic(50, scale=math.nan)
    with pytest.raises(ValueError, match="not finite at the start"):
        problem.minimize()


def test_the_library_needs_only_torch():
    subprocess.run([sys.executable, Path(__file__).parents[2] / "torch_alone.py"], check=True)


@pytest.mark.parametrize("distance", [1, 1e3])
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_short_budget_reaches_an_answer_far_from_the_start(start, distance):
    torch.manual_seed(0)
    inputs, weight = torch.randn(500, 10), torch.full((10,), start, requires_grad=True)
    targets = distance * (inputs.sum(dim=1) + torch.randn(500))
    least = (inputs @ torch.linalg.lstsq(inputs, targets).solution - targets).square().mean()
    result = minimize(lambda rows: (inputs[rows] @ weight - targets[rows]).square().mean(), [weight], 500, passes=8)
    assert result.objective < 1.1 * least


def test_a_callback_may_take_derivatives():
    x, slopes = torch.ones(2, requires_grad=True), []
    minimize(lambda _: (x**4).sum(), [x], 1, 5, callback=lambda _: slopes.append(torch.autograd.grad(x @ x, x)[0]))
    assert slopes[0].tolist() == [2, 2]
    assert len(slopes) > 1


@pytest.mark.parametrize(
    ("loss", "passes", "status"),
    [
        (lambda x: (x.exp() - 2 * x).sum(), 500, "converged"),
        (lambda x: (x.exp() - 2 * x).sum(), 5, "budget"),
        (lambda x: (2 * x.detach() - x).square().sum(), 500, "stalled"),
    ],
)
def test_the_status_says_why_it_stopped(loss, passes, status):
    x = torch.tensor([3.0, -1.0], requires_grad=True)
    assert minimize(lambda _: loss(x), [x], 1, passes).status == status
