"""Powell's damping, SARAH and the Kronecker matrix, each against dense matrices."""

from functools import partial

import numpy as np
import oracles
import pytest
import torch

from sdlbfgs import SdLBFGS, SdLBFGSVR
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import ClosureTraits, Oracle
from sdlbfgs.optim.curvature import blocks
from sdlbfgs.optim.curvature.kronecker import Kronecker
from sdlbfgs.optim.curvature.pair import Pair
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import MiniBatch
from sdlbfgs.optim.paper.limited import PowellLbfgs


def set_gradient(problem, parts, batch):
    x = torch.cat([part.detach().flatten() for part in parts]).numpy()
    gradient = torch.from_numpy(problem.gradient(x, batch))
    for part, piece in zip(parts, gradient.split([part.numel() for part in parts]), strict=True):
        part.grad = piece.view_as(part)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("history_size", [0, 3, 10])
@pytest.mark.parametrize("step_sizes", [(0.02, 0.02), (0.02, 0.005)])
def test_powell_damping_equals_the_dense_oracle(step_sizes, history_size, seed):
    problem, hessian = oracles.SigmoidSvm(seed), oracles.PowellLbfgs(12, history_size)
    problem.batches = problem.batches[:16]  # undamped noise amplifies rounding tenfold every few steps
    parts = [torch.tensor(part, requires_grad=True) for part in np.split(problem.start, [5])]
    groups = [{"params": [part], "lr": lr} for part, lr in zip(parts, step_sizes, strict=True)]
    optimizer = SdLBFGS(groups, history_size=history_size, damping="powell")
    expected = oracles.paper_iterates(problem, hessian, lambda k: np.repeat(step_sizes, [5, 7]))
    for batch, x in zip(problem.batches, expected, strict=True):
        optimizer.step(partial(set_gradient, problem, parts, batch))
        np.testing.assert_allclose(torch.cat(parts).detach(), x, rtol=0, atol=1e-8)
    assert 0 < optimizer.damped == hessian.damped < 16


@pytest.mark.parametrize("damping", ["initial", "powell"])
def test_sarah_equals_its_recursion_with_two_gradients_a_step(damping):
    problem, calls = oracles.SigmoidSvm(), []
    hessian = oracles.PaperLbfgs(12, 5, 0.3) if damping == "initial" else oracles.PowellLbfgs(12, 5)
    weight, x = torch.tensor(problem.start, requires_grad=True), problem.start
    optimizer = SdLBFGSVR([weight], 0.02, 5, 0.3, damping, estimator="sarah")

    def closure(batch):
        calls.append(len(batch))
        set_gradient(problem, [weight], batch)

    for k, batch in enumerate(problem.batches[:32]):
        if k % 8 == 0:
            optimizer.snapshot(partial(closure, problem.all))
            estimate = problem.gradient(x, problem.all)
        optimizer.step(partial(closure, batch))
        s = -0.02 * hessian.matrix @ estimate
        y = problem.gradient(x + s, batch) - problem.gradient(x, batch)
        hessian.update(s, y)
        x, estimate = x + s, estimate + y
        np.testing.assert_allclose(weight.detach(), x, rtol=0, atol=1e-8)
    assert calls.count(15) == 64
    assert calls.count(120) == 4


def learnt(shapes, gradients):
    parts = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    matrix = Kronecker(FlatParameters([parts]))
    for gradient in gradients:
        matrix.observe(torch.from_numpy(gradient))
    matrix.update()
    return parts, matrix


def dense(matrix, size):
    rows = torch.eye(size, dtype=torch.float64)
    for row in rows:
        matrix.multiply_(row)
    return rows.numpy()


def kronecker_by_hand(gradients, sides):
    """Returns the Kronecker matrix of gradients that are matrices. `sides` says which of their sides get a basis."""
    squares, moments = 0, [0, 0]
    for g in gradients:
        squares = 0.99 * squares + 0.01 * g**2
        left, right = (squares.mean(axis=axis) / squares.mean() + 1e-3 for axis in (1, 0))
        moments = [0.99**2 * moments[0] + (g / right) @ g.T, 0.99**2 * moments[1] + (g.T / left) @ g]
    bases = [np.linalg.eigh(m)[1] if used else np.eye(len(m)) for m, used in zip(moments, sides, strict=True)]
    basis = np.kron(*bases)
    rotated_squares = (basis**2).T @ squares.ravel()
    return basis @ np.diag((rotated_squares / rotated_squares.mean() + 1e-4) ** -0.5) @ basis.T


@pytest.mark.parametrize("longest_side", [1024, 4])
def test_a_convolution_and_its_bias_equal_the_dense_kronecker_matrix(monkeypatch, longest_side):
    monkeypatch.setattr(blocks, "LONGEST_SIDE", longest_side)
    gradients = np.random.default_rng(0).normal(size=(12, 3, 9)) * np.logspace(-1, 1, 9)
    order = np.concatenate([np.arange(27).reshape(3, 9)[:, :8].ravel(), [8, 17, 26]])  # the bias is the last column
    _, matrix = learnt([(3, 2, 2, 2), (3,)], gradients.reshape(12, -1)[:, order])
    expected = kronecker_by_hand(gradients, (True, longest_side >= 9))[np.ix_(order, order)]
    np.testing.assert_allclose(dense(matrix, 27), expected, atol=1e-9)
    vector = gradients[0].ravel()
    assert matrix.quadratic(torch.from_numpy(vector)) == pytest.approx(vector @ expected @ vector)


def test_a_large_layer_holds_no_matrix_of_its_long_side():
    block = Kronecker(FlatParameters([[torch.zeros(5000, 8, requires_grad=True)]])).state_dict()["blocks"][0]
    assert [basis.shape for basis in block["bases"].values()] == [(8, 8)]


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_fit_finds_the_power_that_explains_the_pairs(monkeypatch, power):
    monkeypatch.setattr(blocks, "LONGEST_SIDE", 1)
    squares, rng = np.logspace(-3, 0, 20), np.random.default_rng(0)
    _, matrix = learnt([(20,)], [np.sqrt(squares)])
    for s in torch.from_numpy(rng.normal(size=(5, 20))):
        y = s * torch.from_numpy(7 * squares**power)
        matrix.observe_pair(Pair(s, y, float(s @ s), float(s @ y), float(y @ y), s, None))
    gamma = matrix.update()
    np.testing.assert_allclose(np.diag(dense(matrix, 20)) / gamma, 1 / (7 * squares**power), rtol=1e-2)


def test_steps_from_a_kronecker_matrix_equal_the_dense_oracle():
    problem = oracles.SigmoidSvm()
    problem.batches = problem.batches[:30]
    parts, matrix = learnt([(3, 3), (3,)], [problem.gradient(problem.start, batch) for batch in problem.batches])
    hessian, parameters = oracles.PowellLbfgs(12, 5, dense(matrix, 12)), FlatParameters([parts])
    engine = Engine(parameters, MiniBatch(parameters), PowellLbfgs(parameters, 5, initial=matrix))
    point = parameters.new_vector()
    with torch.no_grad():
        point.flat.copy_(torch.from_numpy(problem.start))
        parameters.write(point)
        for batch, x in zip(problem.batches, oracles.paper_iterates(problem, hessian, lambda k: 0.02), strict=True):
            engine.step(Oracle(parameters, partial(set_gradient, problem, parts, batch), ClosureTraits()), [0.02])
            parameters.read(point)
            np.testing.assert_allclose(point.flat, x, rtol=0, atol=1e-8)
    assert 0 < engine.damped == hessian.damped < 30
