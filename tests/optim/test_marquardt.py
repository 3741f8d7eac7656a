"""LevenbergMarquardt: its residuals and Jacobian against autograd, its steps against dense algebra and SciPy."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.nn.functional import l1_loss, mse_loss
from torch.nn.utils import parameters_to_vector

from sdlbfgs import LevenbergMarquardt, SSBroyden
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.least_squares import derivatives, equations, recording
from sdlbfgs.optim.least_squares.jacobian import Jacobian, Products

pytestmark = pytest.mark.filterwarnings("error")
X = torch.rand(40, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
W = X[:, :1] + 0.5


@pytest.fixture(autouse=True)
def in_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def network(outputs=1, *middle, width=7):
    layers = nn.Linear(2, width), *middle, nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, outputs)
    return nn.Sequential(*layers)


def derivative(function, *axes):
    values = function(points := X.to(torch.get_default_dtype()).clone().requires_grad_())
    for axis in axes:
        values = torch.autograd.grad(values.sum(), points, create_graph=True)[0][:, axis]
    return values


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def fitted(parameters, loss, max_iter=200):
    optimizer = LevenbergMarquardt(parameters, max_iter)
    optimizer.step(closure_of(optimizer, loss))
    return optimizer


@torch.no_grad()
def found_model(parameters, closure):
    recorder = recording.Recorder(flat := FlatParameters([list(parameters)]))
    recorder.with_jacobian = True
    flat.read(point := flat.new_vector())
    recorder.around(torch.enable_grad()(closure))()
    return recorder.model(point, [], [True] * len(flat.tensors))


def assert_describes(model, parameters, residuals, tolerance=1e-10):
    """The gradient and the Gauss-Newton matrix, which no order or sign of the residuals changes."""
    r = residuals.flatten()
    rows = (torch.autograd.grad(each, parameters, retain_graph=True, materialize_grads=True) for each in r)
    expected = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]).double()
    found = torch.cat([rows for _, rows in model.jacobian.chunks(torch.ones_like(model.h))])
    pairs = (found.T @ found + model.p.diag(), expected.T @ expected), (model.gradient, r.detach().double() @ expected)
    for ours, theirs in pairs:
        assert (ours - theirs).norm() <= tolerance * theirs.norm()


def twice(net):
    return ((u := net(X).square()) - 1).square().sum() + u.sum()


SPELLINGS = {  # the loss, and its residuals
    "square": (lambda f: f(X).square().mean(), lambda f: f(X) / 80**0.5),
    "weights": (lambda f: 3 * (W * f(X) ** 2).sum() / 2 + 7, lambda f: f(X) * (1.5 * W).sqrt()),
    "product": (lambda f: (W * (r := f(X)) * r).sum(), lambda f: f(X) * W.sqrt()),
    "computed twice": (lambda f: (((u := f(X)) - W) * (u - W)).sum(), lambda f: f(X) - W),
    "dot": (lambda f: (r := f(X)[:, 0]) @ r, lambda f: f(X)[:, 0]),
    "mse": (lambda f: mse_loss(f(X), f(-X)), lambda f: (f(X) - f(-X)) / 80**0.5),
    "mse by row": (lambda f: (W * mse_loss(f(X), X, reduction="none")).sum(), lambda f: (f(X) - X) * W.sqrt()),
    "norm": (lambda f: f(X).norm() ** 2, lambda f: f(X)),
    "norm by row": (lambda f: f(X).norm(dim=-1).pow(2) @ W[:, 0], lambda f: f(X) * W.sqrt()),
    "modulus": (lambda f: torch.view_as_complex(f(X)).abs().square().sum(), lambda f: f(X)),
    "mask": (lambda f: torch.stack([f(X).square()[X > 0.5].sum()]).sum(), lambda f: f(X)[X > 0.5]),
    "square in a residual": (twice, lambda f: torch.cat((f(X) ** 2 - 1, f(X)))),
    "penalty": (
        lambda f: f(X).square().sum() + 4 * sum((p - 1).square().sum() for p in f.parameters()),
        lambda f: torch.cat((f(X).flatten(), 2 * (parameters_to_vector(f.parameters()) - 1))),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_finds_the_residuals(name):
    net, (loss, residuals) = network(2), SPELLINGS[name]
    model = found_model(net.parameters(), lambda: loss(net).backward())
    assert_describes(model, list(net.parameters()), residuals(net))
    assert model.loss == pytest.approx(loss(net).item()) and len(model.r) <= 160


def test_several_calls_of_backward_add_up():
    def closure():
        net(X[:10]).square().sum().backward()
        torch.autograd.backward(net(X[10:]).square(), 4 * torch.ones(30, 1))

    net = network()
    assert_describes(
        found_model(net.parameters(), closure), list(net.parameters()), torch.cat((net(X[:10]), 2 * net(X[10:])))
    )


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: l1_loss(r, W),
        lambda r: r.square().mean().sqrt(),
        lambda r: r.square().max(),
        lambda r: r.square().sum() - (r - 1).square().mean(),
        lambda r: r.square().sum() * (r - 1).square().sum(),
        lambda r: (r * r.flip(0)).sum(),
        lambda r: r.square().sum() + 1e-9 * r.sum(),
    ],
)
def test_another_loss_is_refused_with_the_remedy(loss):
    before = parameters_to_vector((net := network()).parameters())
    with pytest.raises(RuntimeError, match=r"sum of squares.*SSBroyden"):
        fitted(net.parameters(), lambda: loss(net(X)))
    assert torch.equal(before, parameters_to_vector(net.parameters()))


def by_hand(f, x):
    hidden = torch.tanh(x @ f[0].weight.T + f[0].bias)
    return (f[4].weight @ torch.tanh(f[2].weight @ hidden.T)).T + f[4].bias + f[2].bias.sum().detach()


RESIDUALS = {
    "third derivative": lambda f: derivative(lambda x: f(x)[:, 0], 0, 0, 1) * f(X)[:, 1],
    "columns": lambda f: f(X),
    "joined": lambda f: torch.cat([derivative(lambda x, u=f: u(x)[:, 0], 0), *f(X).T]),
    "interleaved": lambda f: f(X).flatten(),
    "slice": lambda f: f(X)[5:30:2, 1].flip(0),
    "periodic": lambda f: (u := f(X))[:20, 0] - u[20:, 0],
    "integral": lambda f: f(X.view(8, 5, 2))[..., 0].mean(dim=1),
    "stencil": lambda f: f(X)[:, 0].diff(n=2),
    "by hand": lambda f: by_hand(f, X)[:, 2],
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", RESIDUALS)
def test_linear_layers_get_the_fast_jacobian(name, dtype, monkeypatch):
    monkeypatch.delattr(derivatives.Derivatives, "_split")
    monkeypatch.setitem(globals(), "X", X.to(dtype))
    torch.set_default_dtype(dtype)
    net, residuals = network(3), RESIDUALS[name]
    model = found_model(net.parameters(), lambda: residuals(net).square().sum().backward())
    assert_describes(model, list(net.parameters()), residuals(net), 1e3 * torch.finfo(dtype).eps)


class Opaque(torch.autograd.Function):
    """It has no second derivative, and takes no batches."""

    @staticmethod
    def forward(_, x):
        return 2 * x

    @staticmethod
    def backward(_, slopes):
        return torch.from_numpy(2 * slopes.detach().numpy())


@pytest.mark.parametrize("kind", ["coefficient", "BatchNorm", "convolution", "attention", "opaque"])
def test_other_parameters_get_an_exact_jacobian_too(kind):
    net = network(1, nn.BatchNorm1d(7)) if kind == "BatchNorm" else network()
    rate, kernel = torch.tensor(0.3, requires_grad=True), torch.randn(2, 1, 2, requires_grad=True)
    parameters = [*net.parameters(), rate, kernel]
    residuals = {
        "coefficient": lambda: rate.exp() * derivative(net, 0, 0) + derivative(net, 1),
        "convolution": lambda: net(torch.conv1d(X[:, None], kernel)[..., 0]),
        "attention": lambda: ((u := net(X)) @ u.T).softmax(dim=1) @ W,
        "opaque": lambda: net(Opaque.apply(X @ kernel[:, 0].exp())),
    }.get(kind, lambda: net(X))
    with warnings.catch_warnings(record=True, action="always") as said:
        model = found_model(parameters, lambda: residuals().square().sum().backward())
        assert_describes(model, parameters, residuals())
        said.clear()
        fitted(parameters, lambda: (residuals() - 1).square().sum(), max_iter=3)
    assert ["slower" in str(warning.message) for warning in said] == [True] * (kind != "coefficient")


@pytest.mark.parametrize(
    ("m", "width", "damping", "way"), [(300, 9, 1e-3, None), (150, 60, 1e-6, "_pivot"), (400, 20, 1e-19, "_sketch")]
)
@pytest.mark.parametrize("penalty", [0, 1])
def test_each_way_solves_the_damped_problem(m, width, damping, way, penalty, monkeypatch):
    for other in {"_pivot", "_sketch"} - {way}:
        monkeypatch.delattr(equations, other)
    monkeypatch.setattr(equations, "LEFT_OUT", 1e-4)
    t = torch.rand(m, 2, 1)
    sides = [torch.cos(2 * t * torch.randn(width) + torch.randn(width)) for _ in range(2)]
    jacobian = Jacobian([Products(*sides), Products.of_dense(t[:, 0].exp())])
    dense = torch.cat((torch.einsum("itp,itq->ipq", *sides).flatten(1), t[:, 0].exp()), dim=1)
    n, r = dense.shape[1], dense @ torch.randn(dense.shape[1])
    scales, h = torch.full((n,), damping**-0.5), penalty * damping * torch.randn(n)
    system = equations.NormalEquations(jacobian, scales, rank=0, seed=0)
    assert system.factorize(2.0)
    stacked, right = torch.cat((dense, (2**0.5 / scales).diag())), torch.cat((r, h * scales / 2**0.5))
    expected = torch.linalg.lstsq(stacked, -right[:, None], rcond=0, driver="gels").solution[:, 0]
    assert (system.solve(r, h) - expected).norm() < 1e-3 * expected.norm()
    assert way is None or system.rank < min(m, n)


def test_a_fit_with_parameters_of_unlike_sizes_ends_where_scipys_does():
    t = torch.linspace(0, 4e5, 60)
    y = 3e6 * torch.exp(-1e-5 * t) + 2e5 + 1e4 * torch.randn(60)
    b = torch.tensor([1e6, 5e-5, 0], requires_grad=True)
    expected = scipy.optimize.curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c, t.numpy(), y.numpy(), [3e6, 1e-5, 2e5], ftol=1e-15, xtol=1e-15
    )[0]
    optimizer = fitted([b], lambda: mse_loss(b[0] * torch.exp(-b[1] * t) + b[2], y))
    np.testing.assert_allclose(b.detach(), expected, rtol=1e-6)
    assert optimizer.reason.startswith("Converged")


@pytest.mark.parametrize("as_group", [False, True])
def test_a_penalty_gives_the_ridge_solution(as_group):
    layer, x, y = nn.Linear(300, 1, bias=False), torch.randn(20, 300), torch.randn(20, 1)
    group, own = {"params": layer.parameters(), "weight_decay": 0.2 * as_group}, 0.1 * (not as_group)
    fitted([group], lambda: (layer(x) - y).square().sum() + own * layer.weight.square().sum())
    torch.testing.assert_close(layer.weight.T, torch.linalg.solve(x.T @ x + 0.1 * torch.eye(300), x.T @ y))


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
def test_it_solves_an_equation_and_finds_its_coefficient(dtype, bound):
    torch.set_default_dtype(dtype)
    net, rate = network(width=12), torch.tensor(1.0, requires_grad=True)
    t, known = torch.linspace(0, 1, 50)[:, None].expand(50, 2) / 2, [0, 25, 49]

    def loss():
        u = net(points := t.clone().requires_grad_())
        speed = torch.autograd.grad(u.sum(), points, create_graph=True)[0].mean(dim=1, keepdim=True)
        return (speed + rate * u).square().mean() + mse_loss(u[known], torch.exp(-6 * t[known, :1]))

    fitted([*net.parameters(), rate], loss, max_iter=60)
    assert (net(t) - torch.exp(-6 * t[:, :1])).abs().max() < bound and abs(rate - 3) < 30 * bound


def test_a_weight_near_zero_does_not_damp_the_rest_of_a_network():
    model = found_model((net := network()).parameters(), lambda: mse_loss(net(X), W).backward())
    model.measure_by(model.norms, torch.full_like(model.norms, 1e-9))
    torch.testing.assert_close(model.sizes.square().sum(), model.norms.square().sum())
    assert len(model.sizes.unique()) == 1


@pytest.mark.parametrize("fault", ["nan", "raises"])
def test_it_backs_off_from_a_trial_outside_the_domain(fault):
    x, outside = torch.tensor(1.0, requires_grad=True), []

    def loss():
        if x <= 0:
            outside.append(x.item())
            if fault == "raises":
                raise ValueError("outside the domain")
        return (x.log() + 9) ** 2

    fitted([x], loss)
    assert outside and x.item() == pytest.approx(math.exp(-9))


def test_an_exception_that_persists_goes_on_to_the_user():
    x = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(ZeroDivisionError):
        fitted([x], lambda: x**2 / (1 / (x.item() == 1)))
    assert x == 1


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda x: (x * x - 2) ** 2, "Converged"),
        (lambda x: (x * x + 1) ** 2, "Converged"),
        (lambda x: (x - 3) ** 2, "The gradient is zero"),
        (lambda x: x**2 * (1 if x >= 2 else math.nan), "Stalled: the loss is NaN"),
        (lambda x: (2 * x.detach() - x) ** 2, "Stalled: no step"),
    ],
)
def test_the_reason_is_true(loss, reason):
    x = torch.tensor(3.0, requires_grad=True)
    assert fitted([x], lambda: loss(x), max_iter=500).reason.startswith(reason)


@pytest.mark.parametrize("cls", [LevenbergMarquardt, SSBroyden])
def test_an_lr_of_zero_is_named_as_the_reason(cls):
    optimizer = cls([{"params": [x := torch.ones(2, requires_grad=True)], "lr": 0}])
    optimizer.step(closure_of(optimizer, lambda: x @ x))
    assert "lr of 0" in optimizer.reason and x.tolist() == [1, 1]


def test_once_converged_it_makes_one_call_until_the_loss_changes():
    x, targets = torch.tensor(3.0, requires_grad=True), []
    optimizer = fitted([x], lambda: (x * x - 2) ** 2)
    optimizer.step(closure_of(optimizer, lambda: targets.append(2) or (x * x - 2) ** 2))
    assert len(targets) == 1
    optimizer.step(closure_of(optimizer, lambda: (x * x - 25) ** 2))
    assert x.item() == pytest.approx(5)


@pytest.mark.parametrize("edits", [False, True])
def test_a_closure_may_read_its_gradients_and_is_told_that_edits_have_no_effect(edits):
    optimizer, norms = LevenbergMarquardt((net := network()).parameters(), max_iter=3), []

    def closure():
        loss = closure_of(optimizer, lambda: mse_loss(net(X), W))()
        norms.append(nn.utils.clip_grad_norm_(net.parameters(), 1e-3 if edits else math.inf))
        return loss

    with pytest.warns(RuntimeWarning, match="no effect") if edits else nullcontext():
        optimizer.step(closure)
    assert len(norms) > 3 and min(norms) > 0


def test_what_is_too_large_is_refused_before_any_jacobian(monkeypatch):
    monkeypatch.delattr(derivatives.Derivatives, "by_autograd")
    x, net = torch.zeros(50_000, requires_grad=True), nn.Linear(1, 600)
    for parameters, loss in (([x], lambda: x.cumsum(0)), (net.parameters(), lambda: net(torch.ones(900, 1)))):
        with pytest.raises(RuntimeError, match=r"limit of 2 GB.*SSBroyden"):
            fitted(parameters, lambda loss=loss: loss().square().sum())
