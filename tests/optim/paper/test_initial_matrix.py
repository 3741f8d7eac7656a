"""The adaptive step on a Kronecker-factored initial matrix, against the dense matrices of docs/adaptive.md."""

import numpy as np
import oracles
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from sdlbfgs import SdLBFGS, SdLBFGSVR
from sdlbfgs.optim.curvature import eigenbasis, metric

X = torch.randn(60, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
BATCHES = torch.randint(60, (32, 10), generator=torch.Generator().manual_seed(1))
INNER_STEPS = 8
# Each layer as a matrix of its numbers in the flat vector, with the bias as the last column.
LAYERS = [np.c_[np.arange(12).reshape(4, 3), 12:16], np.c_[np.arange(16, 24).reshape(2, 4), 24:26]]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def backward(model, rows):
    model.zero_grad()
    loss = (model(X[rows]) - (X[rows, :2] * X[rows, 1:]).sin()).square().mean()
    loss.backward()
    return loss


def gradient(x, rows):
    model = network()
    vector_to_parameters(torch.tensor(x), model.parameters())
    backward(model, rows)
    return parameters_to_vector(weight.grad for weight in model.parameters()).numpy()


class DenseMetric:
    """Keeps the factors in the layer's own coordinates, and forms M by Kronecker products."""

    def __init__(self, longest_side):
        self.longest_side = longest_side
        self.bases = [[np.eye(side) for side in layer.shape] for layer in LAYERS]
        self.factors = [[np.zeros((side, side)) for side in layer.shape] for layer in LAYERS]
        self.squares = [np.zeros(layer.shape) for layer in LAYERS]
        self.count = 0

    def observe(self, g):
        """Returns M for this step, and then turns the bases for the next."""
        self.count += 1
        rotations = [left.T @ g[layer] @ right for layer, (left, right) in zip(LAYERS, self.bases, strict=True)]
        self.squares = [0.88 * old + 0.12 * new**2 for old, new in zip(self.squares, rotations, strict=True)]
        squares = np.concatenate([each.ravel() for each in self.squares])
        basis = scipy.linalg.block_diag(*(np.kron(*sides) for sides in self.bases))
        basis = basis[np.argsort(np.concatenate([layer.ravel() for layer in LAYERS]))]
        matrix = basis * (squares / squares.mean() + max(0.3**self.count, 3e-4)) ** -0.5 @ basis.T
        for number, rotated in enumerate(rotations):
            self.learn(number, rotated)
        return matrix

    def learn(self, number, rotated):
        bases, factors = self.bases[number], self.factors[number]
        sides = [side for side in (0, 1) if len(bases[side]) <= self.longest_side]
        for side in sides:
            other = self.squares[number].mean(axis=side, keepdims=True)
            whitened = rotated / np.sqrt(other / other.mean() + 1e-3)
            rows = bases[side] @ (whitened.T if side else whitened)
            factors[side] = 0.98 * factors[side] + rows @ rows.T
        for side in sides if self.count <= 20 or self.count % 5 == 0 else ():
            factor = bases[side].T @ factors[side] @ bases[side]
            shifted = factor / factor.trace() + 1e-5 * np.eye(len(factor))
            turn = np.linalg.qr(shifted[:, np.argsort(-factor.diagonal())])[0]
            bases[side] = bases[side] @ turn
            self.squares[number] = self.squares[number] @ turn**2 if side else turn.T**2 @ self.squares[number]


def dense_iterates(is_reduced, longest_side):
    rate, overshoot, momentum, transport = (0.075, 0, 0.35, 1) if is_reduced else (0.06, -0.05, 0.5, 0.3)
    x = parameters_to_vector(network().parameters()).detach().numpy()
    dense = DenseMetric(longest_side)
    pairs, size, gamma, last, carried, count, covariance, variance = [], 0.5, None, None, 0, 0, 0, 0
    for k, batch in enumerate(BATCHES):
        v = g = gradient(x, batch)
        if is_reduced and k % INNER_STEPS == 0:
            anchor, count = x, 0
            v = mu = gradient(x, slice(None))
        elif is_reduced:
            noise = gradient(anchor, batch) - mu
            v = g - (np.clip(covariance / variance, 0, 1) if variance else 1) ** 2 * noise
            covariance, variance = 0.9 * covariance + (g - mu) @ noise, 0.9 * variance + noise @ noise
        count += 1
        averaged = v + min(momentum, 1 - 1 / count) * (carried - v)
        matrix = dense.observe(g)
        reach = 0.2 * max(np.linalg.norm(x), 1)
        size = min(size, 1)
        s = -size * oracles.dense_lbfgs(pairs, matrix / (gamma or np.linalg.norm(averaged) / reach)) @ averaged
        s *= min(1, reach / np.linalg.norm(s))
        y = gradient(x + s, batch) - g
        if last:
            size *= np.exp(rate * np.clip(v @ last[0] / last[1] + overshoot, -1, 1))
        last = s, averaged @ s
        share = -last[1] / (s @ y) if s @ y > -last[1] else 1
        x, carried = x + share * s, averaged + transport * share * y
        direction = np.linalg.solve(matrix, s)
        curvature = np.sqrt((y @ matrix @ y) / (s @ direction))
        gamma = (gamma or curvature) ** 0.95 * curvature**0.05
        pairs = [*pairs, (s, oracles.damp(s, y, gamma * direction)[0])][-5:]
        yield x


@pytest.mark.parametrize("cls", [SdLBFGS, SdLBFGSVR])
@pytest.mark.parametrize(("kind", "longest_side"), [("kronecker", 256), ("kronecker", 4), ("diagonal", 0)])
def test_the_iterates_are_those_of_dense_matrices(monkeypatch, cls, kind, longest_side):
    monkeypatch.setattr(metric, "LONGEST_SIDE", longest_side)
    model = network()
    optimizer = cls(model.parameters(), history_size=5, initial_matrix=kind)
    expected = dense_iterates(cls is SdLBFGSVR, longest_side)
    for k, (batch, x) in enumerate(zip(BATCHES, expected, strict=True)):
        if cls is SdLBFGSVR and k % INNER_STEPS == 0:
            optimizer.snapshot(lambda: backward(model, slice(None)))
        optimizer.step(lambda batch=batch: backward(model, batch))
        np.testing.assert_allclose(parameters_to_vector(model.parameters()).detach(), x, atol=1e-7)


def test_turns_find_the_eigenvectors_and_stay_orthogonal():
    torch.manual_seed(0)
    vectors = torch.linalg.qr(torch.randn(3, 12, 12)).Q
    factors = vectors * 0.5 ** torch.arange(12) @ vectors.mT
    factors[2] = 0  # as of a layer that has had no gradient
    bases = torch.eye(12).expand(3, 12, 12)
    for _ in range(60):
        bases = bases @ eigenbasis.turn_towards_eigenvectors(bases.mT @ factors @ bases)
    torch.testing.assert_close(bases.mT @ bases, torch.eye(12).expand(3, 12, 12), atol=1e-5, rtol=0)
    torch.testing.assert_close((bases.mT @ vectors)[:2].abs(), torch.eye(12).expand(2, 12, 12), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("cls", [SdLBFGS, SdLBFGSVR])
def test_it_trains_convolutions_on_a_sparse_embedding_that_is_too_long_for_a_basis(cls, dtype):
    torch.manual_seed(0)
    words = torch.randint(20, (200, 6))
    model = nn.Sequential(
        nn.Embedding(300, 8, sparse=True), nn.Conv1d(6, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(24, 2)
    )
    optimizer = cls(model.to(dtype).parameters())

    def closure(rows=slice(None)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(words[rows]).float(), words[rows, 0] % 2)
        loss.backward()
        return loss

    for _ in range(12):
        if cls is SdLBFGSVR:
            optimizer.snapshot(closure)
        for rows in torch.randperm(200).split(40):
            optimizer.step(lambda rows=rows: closure(rows))
    assert closure() < 0.05
