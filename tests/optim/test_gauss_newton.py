"""Tests StochasticGaussNewton's step against dense algebra, and what it reaches on exact and on noisy data."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import l1_loss, mse_loss
from torch.nn.utils import parameters_to_vector

from sdlbfgs import AutoSOAP, StochasticGaussNewton
from sdlbfgs.optim.least_squares import batch_equations, damping, derivatives, gram, preconditioner, spring
from sdlbfgs.optim.least_squares.jacobian import Jacobian, OuterProducts

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def network(width=16):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1))


def surface(x):
    return torch.sin(3 * x[:, :1]) * x[:, 1:].exp()


def take_step(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return optimizer.step(closure)


def fit(model, optimizer, steps, noise=0.0, scale=1.0):
    """Returns the loss on new points without noise."""
    for _ in range(steps):
        x = torch.rand(100, 2)
        y = surface(x) + noise * torch.randn(100, 1)
        take_step(optimizer, lambda x=x, y=y: scale * mse_loss(model(x), y))
    x = torch.rand(2000, 2)
    return mse_loss(model(x), surface(x)).item()


def inverse_power(factor):
    values, vectors = torch.linalg.eigh(factor)
    powers = (values / values.mean() + preconditioner.FLOOR) ** -preconditioner.POWER
    return vectors * (powers / powers.mean()) @ vectors.T


def test_the_steps_are_those_of_the_recurrence_in_dense_algebra(monkeypatch):
    monkeypatch.setattr(batch_equations, "_float32_is_enough", lambda *_: False)
    monkeypatch.setattr(damping.Damping, "value", 7.0)
    layer = nn.Linear(15, 10)  # whose loss is quadratic, so that no step is halved
    optimizer = StochasticGaussNewton([{"params": [layer.weight]}, {"params": [layer.bias], "lr": 0.5}])
    point, direction = parameters_to_vector(layer.parameters()).detach(), torch.zeros(160)
    factors = torch.tensor([1.0] * 150 + [0.5] * 10)
    for k in range(3):
        x, y, mixing = torch.randn(20, 15) * torch.rand(15), torch.randn(20), torch.randn(20, 10)
        rows = mixing[:, :, None] * x[:, None]
        jacobian = torch.cat((rows.flatten(1), mixing), dim=1)
        r = jacobian @ point - y
        if k == 0:
            sides = inverse_power((rows @ rows.mT).sum(dim=0)), inverse_power((rows.mT @ rows).sum(dim=0))
            metric = torch.block_diag(torch.kron(*sides), inverse_power(mixing.T @ mixing)).inverse()
        right_side = 7 * metric @ (spring.MOMENTUM * direction) - jacobian.T @ r
        direction = torch.linalg.solve(jacobian.T @ jacobian + 7 * metric, right_side)
        point = point + spring.STEP_SIZE * (20 / 160) * factors * direction
        take_step(optimizer, lambda x=x, y=y, mixing=mixing: ((layer(x) * mixing).sum(dim=1) - y).square().sum())
        torch.testing.assert_close(parameters_to_vector(layer.parameters()), point, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("terms", "width"), [(1, 30), (2, 120), (5, 40), (3, 4)])
def test_the_gram_matrix_from_the_factors_is_that_of_the_rows(terms, width):
    left, right = torch.randn(2, 300, terms, width)
    left[:40, 1:] = left[170:, 2:] = 0  # as where some residuals have fewer terms
    rows = torch.einsum("itp,itq->ipq", left, right).flatten(1)
    found = gram.RowProducts(Jacobian([OuterProducts(left, right), OuterProducts.of_dense(rows[:, :3])])).lower()
    torch.testing.assert_close(found.tril(), (rows @ rows.T + rows[:, :3] @ rows[:, :3].T).tril())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_on_exact_data_it_ends_far_below_autosoap(dtype):
    torch.set_default_dtype(dtype)
    ours, theirs = network(), network()
    loss = fit(ours, StochasticGaussNewton(ours.parameters(), 200), 200)
    assert loss < 1e-3 * fit(theirs, AutoSOAP(theirs.parameters(), total_steps=200), 200)


def test_on_noisy_data_it_raises_its_damping_and_averages_the_noise_away():
    shares = []
    for noise in (0.0, 0.3):
        optimizer = StochasticGaussNewton((model := network()).parameters(), 300)
        assert fit(model, optimizer, 300, noise) < 0.3**2 / 100
        shares.append(optimizer._current_engine()._damping.share)
    assert shares[1] > 10 * shares[0]


def test_the_scale_of_the_loss_plays_no_part():
    ends = []
    for scale in (1.0, 2.0**-30, 2.0**30):
        torch.manual_seed(0)
        fit(model := network(), StochasticGaussNewton(model.parameters()), 12, scale=scale)
        ends.append(parameters_to_vector(model.parameters()))
    torch.testing.assert_close(ends[1], ends[0], rtol=0, atol=1e-3)
    torch.testing.assert_close(ends[2], ends[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("as_group", [False, True])
@pytest.mark.parametrize("penalty", [0.01, 10.0])
def test_a_penalty_gives_the_ridge_solution(as_group, penalty):
    layer, x, y = nn.Linear(200, 1, bias=False), torch.randn(20, 200), torch.randn(20, 1)
    optimizer = StochasticGaussNewton([{"params": layer.parameters(), "weight_decay": 2 * penalty * as_group}])
    own = 0 if as_group else penalty
    for _ in range(300):
        take_step(optimizer, lambda: (layer(x) - y).square().sum() + own * layer.weight.square().sum())
    expected = torch.linalg.solve(x.T @ x + penalty * torch.eye(200), x.T @ y)
    torch.testing.assert_close(layer.weight.T, expected, rtol=0, atol=1e-5)


def test_a_penalty_on_a_matrix_gives_the_ridge_solution():
    layer, x, y = nn.Linear(40, 5, bias=False), torch.randn(12, 40), torch.randn(12, 5)
    optimizer = StochasticGaussNewton([{"params": layer.parameters(), "weight_decay": 2.0}])
    for _ in range(300):
        take_step(optimizer, lambda: (layer(x) - y).square().sum())
    torch.testing.assert_close(layer.weight.T, torch.linalg.solve(x.T @ x + torch.eye(40), x.T @ y), rtol=0, atol=1e-5)


def test_total_steps_give_the_decay_that_a_scheduler_would():
    twin = copy.deepcopy(model := network())
    decaying, scheduled = StochasticGaussNewton(model.parameters(), 10), StochasticGaussNewton(twin.parameters())
    for k, x in enumerate(torch.rand(10, 50, 2)):
        scheduled.param_groups[0]["lr"] = min((1 - k / 10) / 0.65, 1)
        take_step(decaying, lambda x=x: mse_loss(model(x), surface(x)))
        take_step(scheduled, lambda x=x: mse_loss(twin(x), surface(x)))
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    with pytest.warns(UserWarning, match="Raise total_steps"):
        fit(model, decaying, 1)
    (longer := StochasticGaussNewton(model.parameters(), 30)).load_state_dict(decaying.state_dict())
    assert longer.param_groups[0]["total_steps"] == 30


def test_a_batch_that_is_too_large_is_refused_before_any_jacobian(monkeypatch):
    monkeypatch.delattr(derivatives.Derivatives, "by_layers")
    model, x = network(), torch.rand(20_000, 2)
    with pytest.raises(RuntimeError, match=r"20,000 residuals.*at most 8,000.*about 400"):
        take_step(StochasticGaussNewton(model.parameters()), lambda: mse_loss(model(x), surface(x)))


def test_a_large_parameter_that_has_no_part_in_the_loss_is_never_written_out(monkeypatch):
    sizes, dense = [], OuterProducts.dense
    monkeypatch.setattr(OuterProducts, "dense", lambda part, *rows: sizes.append(part.size) or dense(part, *rows))
    model, unused = network(), torch.ones(1000, 30, requires_grad=True)
    fit(model, StochasticGaussNewton([*model.parameters(), unused]), 2)
    assert max(sizes) < unused.numel()
    assert (unused == 1).all()


def test_other_losses_and_bounds_are_refused_with_the_class_that_takes_them():
    model, x = network(), torch.rand(20, 2)
    with pytest.raises(RuntimeError, match=r"StochasticGaussNewton needs.*SSBroyden"):
        take_step(StochasticGaussNewton(model.parameters()), lambda: l1_loss(model(x), surface(x)))
    with pytest.raises(ValueError, match=r"no bounds.*SSBroyden"):
        StochasticGaussNewton([{"params": model.parameters(), "bounds": (0, 1)}])
    with pytest.raises(ValueError, match="total_steps must"):
        StochasticGaussNewton(model.parameters(), 0)


def test_on_small_batches_it_does_not_stall_above_adamw():
    def end(make):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(20, 48), torch.nn.Tanh(), torch.nn.Linear(48, 1))
        optimizer = make(model.parameters())

        def loss(x):
            return (model(x)[:, 0] - x[:, 0] * x[:, 1] - x[:, 2].cos()).square().mean()

        for x in torch.randn(250, 64, 20):
            optimizer.step(lambda x=x: (optimizer.zero_grad(), (value := loss(x)).backward(), value)[2])
        return loss(torch.randn(2000, 20)).item()

    assert end(lambda params: StochasticGaussNewton(params, 250)) < end(lambda params: torch.optim.AdamW(params, 0.01))
