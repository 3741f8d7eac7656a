"""Tests LevenbergMarquardt's Jacobian against autograd, and its steps against dense algebra and SciPy."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import accumulate

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.nn.functional import l1_loss, mse_loss
from torch.nn.utils import parameters_to_vector
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sdlbfgs import LevenbergMarquardt, SSBroyden, StochasticGaussNewton
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.least_squares import derivatives, equations, low_rank, recording
from sdlbfgs.optim.least_squares.jacobian import Jacobian, OuterProducts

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
    recorder = recording.Recorder(flat := FlatParameters([list(parameters)]), "It", lambda _: None)
    recorder.wanted = recording.Wanted.JACOBIAN
    flat.read(point := flat.new_vector())
    recorder.around(torch.enable_grad()(closure))()
    return recorder.model(point, [], [True] * len(flat.tensors))


def assert_describes(model, parameters, residuals, tolerance=1e-10):
    """Checks the gradient and the Gauss-Newton matrix, which no order or sign of the residuals changes."""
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
    "scaled norm": (lambda f: (f(X).norm() / 4) ** 2, lambda f: f(X) / 4),
    "norm twice": (lambda f: (n := torch.linalg.norm(f(X))) * n, lambda f: f(X)),
    "scaled norm by row": (
        lambda f: (W * f(X).norm(dim=1, keepdim=True))[::2].square().sum(),
        lambda f: (f(X) * W)[::2],
    ),
    "norm of norms": (lambda f: torch.stack([2 * u.norm() for u in f(X).T]).norm() ** 2, lambda f: 2 * f(X)),
    "distance": (lambda f: torch.dist(f(X), X) ** 2, lambda f: f(X) - X),
    "pairwise distance": (lambda f: torch.pairwise_distance(f(X), X, eps=0).square().sum(), lambda f: f(X) - X),
    "root": (lambda f: (3 * mse_loss(f(X), X).sqrt()) ** 2, lambda f: 3 * (f(X) - X) / 80**0.5),
    "root of no square": (lambda f: f(X).exp().sqrt().square().sum(), lambda f: (f(X) / 2).exp()),
    "conjugate": (
        lambda f: (W[:, 0] * (z := torch.view_as_complex(f(X))) * z.conj()).real.sum(),
        lambda f: f(X) * W.sqrt(),
    ),
    "vdot": (lambda f: torch.vdot(z := torch.view_as_complex(f(X)), z).real, lambda f: f(X)),
    "row times column": (lambda f: ((r := f(X)[:, :1]).T @ r).squeeze(), lambda f: f(X)[:, 0]),
    "diagonal form": (lambda f: ((r := f(X)[:, :1]).T @ W[:, 0].diag() @ r).sum(), lambda f: f(X)[:, :1] * W.sqrt()),
    "trace": (lambda f: ((r := f(X)).T @ r).trace(), lambda f: f(X)),
    "einsum": (lambda f: torch.einsum("ij,ij->", r := f(X), r), lambda f: f(X)),
    "weighted einsum": (lambda f: torch.einsum("i,ij,ij->", W[:, 0], r := f(X), r), lambda f: f(X) * W.sqrt()),
    "term by term": (lambda f: sum(r**2 for r in f(X).flatten()), lambda f: f(X)),
    "point by point": (lambda f: sum(mse_loss(f(x), x) for x in X), lambda f: (f(X) - X) / 2**0.5),
    "penalty by norms": (
        lambda f: f(X).square().sum() + (2 * torch.stack([p.norm() for p in f.parameters()]).norm()) ** 2,
        lambda f: torch.cat((f(X).flatten(), 2 * parameters_to_vector(f.parameters()))),
    ),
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
    assert model.loss == pytest.approx(loss(net).item())
    assert len(model.r) <= 160


@pytest.mark.parametrize("cls", [partial(LevenbergMarquardt, max_iter=1), StochasticGaussNewton])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_way_of_writing_a_loss_gives_the_same_steps(name, cls):
    loss, residuals = SPELLINGS[name]
    if name.startswith("penalty"):  # whose rows must stay apart from the others, to be known as one
        losses = (
            loss,
            lambda f: (
                f(X).square().sum() + 4 * (parameters_to_vector(f.parameters()) - int(name == "penalty")).square().sum()
            ),
        )
    else:
        losses = loss, lambda f: residuals(f).square().sum()
    steps = []
    for each in losses:
        torch.manual_seed(0)
        start = parameters_to_vector((net := network(2)).parameters())
        optimizer = cls(net.parameters())
        for _ in range(2):
            optimizer.step(closure_of(optimizer, partial(each, net)))
        steps.append(parameters_to_vector(net.parameters()) - start)
    assert (steps[0] - steps[1]).norm() < 1e-3 * steps[1].norm()


@pytest.mark.parametrize(
    "size", [lambda r: r.abs().mean(), torch.std, lambda r: r[:9].norm() + r[9:].norm(), lambda r: r.norm(p=3)]
)
def test_the_square_of_another_size_of_many_errors_gets_a_warning(size):
    net = network()
    with pytest.warns(RuntimeWarning, match="one residual.*SSBroyden"):
        fitted(net.parameters(), lambda: size(net(X) - W) ** 2, max_iter=1)


def test_many_terms_take_no_more_backward_passes_than_few(monkeypatch):
    passes, grad = [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *given, **named: passes.append(1) or grad(*given, **named))
    counts = []
    for steps in (20, 60):
        rate = torch.tensor(0.5, requires_grad=True)
        states = accumulate(range(steps), lambda state, _, k=rate: state - k * state * state / 9, initial=1.0)
        found_model([rate], lambda states=states: sum((state - 0.9) ** 2 for state in states).backward())
        counts.append(len(passes))
        passes.clear()
    assert counts[0] == counts[1]


def torch_shows_autograd_backward():
    """Tells whether a `TorchFunctionMode` sees that function, which it does not in torch 2.6."""
    seen = []

    class Spy(TorchFunctionMode):
        def __torch_function__(self, function, _, arguments=(), keywords=None):
            seen.append(function)
            return function(*arguments, **keywords or {})

    loss = torch.ones((), requires_grad=True)
    with Spy():
        torch.autograd.backward(loss)
    return torch.autograd.backward in seen


@pytest.mark.parametrize("backward", [torch.Tensor.backward, torch.autograd.backward], ids=["method", "function"])
def test_several_calls_of_backward_add_up(backward):
    def closure():
        net(X[:10]).square().sum().backward()
        backward(net(X[10:]).square(), 4 * torch.ones(30, 1))

    net = network()
    if backward is torch.autograd.backward and not torch_shows_autograd_backward():
        with pytest.raises(RuntimeError, match=r"cannot see.*loss\.backward\(\)"):
            found_model(net.parameters(), closure)
    else:
        model = found_model(net.parameters(), closure)
        assert_describes(model, list(net.parameters()), torch.cat((net(X[:10]), 2 * net(X[10:]))))


def backward_in_a_thread(loss):
    with ThreadPoolExecutor() as pool:
        pool.submit(loss.backward).result()


@pytest.mark.parametrize("cls", [LevenbergMarquardt, StochasticGaussNewton])
@pytest.mark.parametrize("backward", [torch.autograd.backward, backward_in_a_thread], ids=["function", "thread"])
@pytest.mark.parametrize("place", [0, 1])
def test_no_loss_is_dropped_in_silence(cls, backward, place):
    x = torch.zeros((), requires_grad=True)
    optimizer = cls([x])
    calls = [torch.Tensor.backward]
    calls.insert(place, backward)

    def closure():
        optimizer.zero_grad()
        calls[0]((x - 1) ** 2)
        calls[1]((x - 3) ** 2)

    if backward is torch.autograd.backward and torch_shows_autograd_backward():
        for _ in range(40):
            optimizer.step(closure)
        assert x.item() == pytest.approx(2, abs=0.01)
    else:
        with pytest.raises(RuntimeError, match=rf"{cls.__name__} cannot see.*loss\.backward\(\)"):
            optimizer.step(closure)
        assert x == 0


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: l1_loss(r, W),
        lambda r: r.square().mean().sqrt(),
        lambda r: r.square().max(),
        lambda r: r.square().sum() - (r - 1).square().mean(),
        lambda r: r.square().sum() * (r - 1).square().sum(),
        lambda r: (r * r.flip(0)).sum(),
        lambda r: ((r + 1j) ** 2).real.sum(),
        lambda r: (r @ r.T).sum(),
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


class Tf32(TorchDispatchMode):
    """Rounds the operands of each product of matrices to 10 bits, as a GPU may."""

    def __torch_dispatch__(self, operation, _, arguments=(), keywords=None):
        if operation in (torch.ops.aten.mm.default, torch.ops.aten.addmm.default):
            parts = [torch.frexp(operand) for operand in arguments[-2:]]
            if arguments[-1].dtype == torch.float32:
                arguments = (*arguments[:-2], *(torch.ldexp(m.half().float(), e) for m, e in parts))
        return operation(*arguments, **keywords or {})


@pytest.mark.parametrize("rows", [slice(None), slice(700, None, 2)])
def test_the_fast_jacobian_stands_the_rounding_of_tf32(rows, monkeypatch):
    monkeypatch.delattr(derivatives.Derivatives, "_split")
    monkeypatch.setitem(globals(), "X", torch.rand(3000, 2))
    torch.set_default_dtype(torch.float32)
    net = network()

    def closure():
        derivative(net, 0, 0)[rows].square().sum().backward()

    exact = found_model(net.parameters(), closure)
    with Tf32():
        rounded = found_model(net.parameters(), closure)
    step = torch.randn_like(exact.h)
    assert (
        0
        < (rounded.jacobian.times(step) - exact.jacobian.times(step)).norm()
        < 0.01 * exact.jacobian.times(step).norm()
    )


def test_a_residual_of_very_many_points_does_not_pad_the_others():
    left, right, owners = torch.randn(900, 3), torch.randn(900, 4), torch.arange(900).clamp(max=299)
    products = OuterProducts.of_terms(left, right, owners, 300)
    expected = torch.zeros(300, 12).index_add_(0, owners, (left[:, :, None] * right[:, None]).flatten(1))
    torch.testing.assert_close(products.dense(), expected)
    assert products.left.numel() + products.right.numel() <= 300 * 13


class Opaque(torch.autograd.Function):
    """An operation that has no second derivative, and takes no batches."""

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
    ("m", "width", "damping", "way"),
    [(300, 9, 1e-3, None), (150, 60, 1e-6, "by_pivots"), (400, 20, 1e-19, "by_sketch")],
)
@pytest.mark.parametrize("penalty", [0, 1])
def test_each_way_solves_the_damped_problem(m, width, damping, way, penalty, monkeypatch):
    for other in {"by_pivots", "by_sketch"} - {way}:
        monkeypatch.delattr(low_rank, other)
    monkeypatch.setattr(low_rank, "LEFT_OUT", 1e-4)
    t = torch.rand(m, 2, 1)
    sides = [torch.cos(2 * t * torch.randn(width) + torch.randn(width)) for _ in range(2)]
    jacobian = Jacobian([OuterProducts(*sides), OuterProducts.of_dense(t[:, 0].exp())])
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
    assert (net(t) - torch.exp(-6 * t[:, :1])).abs().max() < bound
    assert abs(rate - 3) < 30 * bound


T = torch.linspace(0, 10, 60, dtype=torch.float64)
CURVES = {  # each with the ranges of its true parameters
    "logistic": (lambda p: p[0] * torch.sigmoid(p[1] + p[2] * T), [(1, 5), (-8, -2), (0.5, 2)]),
    "rational": (lambda p: (p[0] + p[1] * T) / (1 + p[2] ** 2 * T), [(-5, 5), (-5, 5), (0.3, 2)]),
    "ramp": (lambda p: p[0] * torch.tanh(p[1] * (T - p[2])) + p[3], [(-4, 4), (0.3, 2), (2, 7), (-5, 5)]),
    "bell": (lambda p: torch.exp(p[0] + p[1] * T + p[2] * T * T / 10), [(-2, 2), (-1, 1), (-1.5, -0.3)]),
    "wave": (
        lambda p: p[0] * torch.exp(-p[1] * T) * torch.sin(p[2] * T + p[3]),
        [(1, 3), (0, 0.4), (0.7, 1.3), (-1, 1)],
    ),
}


@pytest.mark.parametrize("name", CURVES)
def test_from_ordinary_starts_it_solves_as_many_fits_as_scipy(name):
    curve, ranges = CURVES[name]
    draw = np.random.default_rng(1)
    ours = theirs = 0
    for start in [np.full(len(ranges), value) for value in (1.0, 0.1, 0.5, 1e-9)] + list(
        draw.normal(size=(4, len(ranges)))
    ):
        noise = torch.from_numpy(0.01 * draw.normal(size=len(T)))
        y = curve(torch.tensor([draw.uniform(*each) for each in ranges])) + noise
        p = torch.tensor(start, requires_grad=True)
        fitted([p], lambda p=p, y=y: (curve(p) - y).square().sum(), max_iter=100)
        ours += (curve(p) - y).norm() <= noise.norm()
        with np.errstate(all="ignore"):
            peer = scipy.optimize.least_squares(lambda q, y=y: (curve(torch.from_numpy(q)) - y).numpy(), start)
        theirs += np.linalg.norm(peer.fun) <= noise.norm()
    assert ours >= max(theirs - 1, 5)


def test_it_does_not_call_a_steep_point_converged_because_the_start_was_steeper():
    x = torch.tensor(40.0, requires_grad=True)
    optimizer = fitted([x], lambda: x.clamp(min=9).exp().square() + (1e3 * (2 * x.detach() - x)) ** 2)
    assert x < 10
    assert optimizer.reason.startswith("Stalled")


@pytest.mark.parametrize("cls", [partial(LevenbergMarquardt, max_iter=3), StochasticGaussNewton])
@pytest.mark.parametrize("set_to_none", [True, False])
def test_another_optimizers_parameters_keep_a_gradient(cls, set_to_none):
    net, weights, errors = network(), torch.ones(40, 1, requires_grad=True), []
    optimizer, other = cls(net.parameters()), torch.optim.SGD([weights], 0.1)

    def loss():
        other.zero_grad(set_to_none)
        errors.append((net(X) - W).square())
        return (weights * errors[-1]).sum()

    optimizer.step(closure_of(optimizer, loss))
    assert any(torch.allclose(weights.grad, error) for error in errors)


@pytest.mark.parametrize("fault", ["nan", "raises"])
@pytest.mark.parametrize(
    ("cls", "steps", "log_answer"),
    [(partial(LevenbergMarquardt, max_iter=200), 1, -9), (StochasticGaussNewton, 150, -6)],
)
def test_it_backs_off_from_a_trial_outside_the_domain(cls, steps, log_answer, fault):
    x = torch.tensor(1.0, requires_grad=True)
    outside = []

    def loss():
        if x <= 0:
            outside.append(x.item())
            if fault == "raises":
                raise ValueError("outside the domain")
        return (x.log() - log_answer) ** 2

    optimizer = cls([x])
    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss))
    assert outside
    assert x.item() == pytest.approx(math.exp(log_answer))


@pytest.mark.parametrize("cls", [LevenbergMarquardt, StochasticGaussNewton])
def test_an_exception_that_persists_goes_on_to_the_user(cls):
    x = torch.tensor(1.0, requires_grad=True)
    optimizer = cls([x])
    with pytest.raises(ZeroDivisionError):
        optimizer.step(closure_of(optimizer, lambda: x**2 / (1 / (x.item() == 1))))
    assert x == 1


@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        (lambda x: (x * x - 2) ** 2, "Converged"),
        (lambda x: (x * x + 1) ** 2, "Converged"),
        (lambda x: ((x - 7) ** 2 + 1) ** 2, "Converged"),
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
    assert "lr of 0" in optimizer.reason
    assert x.tolist() == [1, 1]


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
    assert len(norms) > 3
    assert min(norms) > 0


def test_what_is_too_large_is_refused_before_any_jacobian(monkeypatch):
    monkeypatch.delattr(derivatives.Derivatives, "by_autograd")
    x, net = torch.zeros(50_000, requires_grad=True), nn.Linear(1, 600)
    for parameters, loss in (([x], lambda: x.cumsum(0)), (net.parameters(), lambda: net(torch.ones(900, 1)))):
        with pytest.raises(RuntimeError, match=r"limit of 2 GB.*SSBroyden"):
            fitted(parameters, lambda loss=loss: loss().square().sum())
    with pytest.raises(RuntimeError, match="Use StochasticGaussNewton"):
        fitted(net.parameters(), lambda: net(torch.ones(900, 1)).square().sum())


@pytest.mark.parametrize("cls", [LevenbergMarquardt, StochasticGaussNewton])
@pytest.mark.parametrize("form", [lambda a: a, lambda a: [a]], ids=["tensor", "list"])
def test_a_parameter_that_backward_leaves_out_of_its_inputs_stays(cls, form):
    a = torch.zeros((), requires_grad=True)
    b = torch.ones((), requires_grad=True)
    optimizer = cls([a, b])

    def closure():
        optimizer.zero_grad()
        (a + b - 4).square().backward(inputs=form(a))

    for _ in range(40):
        optimizer.step(closure)
    assert a.item() == pytest.approx(3, abs=0.01)
    assert b == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("residuals", "word"),
    [
        (lambda b, t: b[0] * (1 - torch.exp(-b[1] * t)) - 2 * t, "valley"),
        (lambda b, t: torch.stack([torch.exp(-b[0]) + 1, b[1] - 3]), "valley"),
        (
            lambda b, t: b[0] * (1 - torch.exp(-b[1] * t)) - 500 * (1 - torch.exp(-t / 2)) - t.square().sin(),
            "Converged",
        ),
    ],
)
def test_a_valley_that_leads_to_infinity_is_no_convergence(residuals, word, dtype):
    b, t = torch.ones(2, dtype=dtype, requires_grad=True), torch.linspace(0, 4, 30, dtype=dtype)
    optimizer = LevenbergMarquardt([b], max_iter=1000)

    def closure():
        optimizer.zero_grad()
        loss = residuals(b, t).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert word in optimizer.reason
