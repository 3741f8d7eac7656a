"""The methods written the plain way, in NumPy, sharing no code with the library."""

import numpy as np
import torch


def bfgs_update(matrix, s, y):
    rho = 1 / (s @ y)
    left = np.eye(len(s)) - rho * np.outer(s, y)
    return left @ matrix @ left.T + rho * np.outer(s, s)


def self_scaled_broyden_update(matrix, s, y):
    """Returns the matrix updated as Urbán, Stefanou and Pons state it, but with tau and sigma at least 0.5."""
    u, sy = matrix @ y, s @ y
    h, b = y @ u / sy, s @ np.linalg.solve(matrix, s) / sy
    a = h * b - 1
    rho_minus, rho_plus = min(1, h * (1 - np.sqrt(a / (1 + a)))), min(1, 1 / b)
    theta = max((rho_minus - 1) / a, min(1 / rho_minus, (1 - b) / b), -0.5 / a)
    sigma = 1 + theta * a
    q = sigma ** (1 / (1 - len(s)))
    tau = max(min(rho_plus * q, sigma) if theta <= 0 else rho_plus * min(q, 1 / theta), 0.5)
    v, phi = s / sy - u / (y @ u), (1 - theta) / (1 + a * theta)
    return (matrix - np.outer(u, u) / (y @ u) + phi * (y @ u) * np.outer(v, v)) / tau + np.outer(s, s) / sy


def dense_lbfgs(pairs, initial):
    for s, y in pairs:
        initial = bfgs_update(initial, s, y)
    return initial


def two_loop(pairs, gamma, vector):
    weights = []
    for s, y in reversed(pairs):
        weights.append((s @ vector) / (s @ y))
        vector = vector - weights[-1] * y
    vector = vector / gamma
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector + (weight - (y @ vector) / (s @ y)) * s
    return vector


def damp(s, y, bs):
    if s @ y >= 0.25 * (s @ bs):
        return y, False
    theta = 0.75 * (s @ bs) / (s @ bs - s @ y)
    return theta * y + (1 - theta) * bs, True


class Identity:
    negative = damped = 0

    def __init__(self, size):
        self.matrix = np.eye(size)

    def update(self, s, y):
        pass


class DenseBfgs(Identity):
    def update(self, s, y):
        self.negative += s @ y < 0
        y, damped = damp(s, y, np.linalg.solve(self.matrix, s))
        self.damped += damped
        self.matrix = bfgs_update(self.matrix, s, y)


class PaperLbfgs(Identity):
    def __init__(self, size, history_size, delta):
        super().__init__(size)
        self.pairs, self.history_size, self.delta = [], history_size, delta

    def update(self, s, y):
        self.negative += s @ y < 0
        gamma = max((y @ y) / (s @ y), self.delta) if s @ y > 0 else self.delta
        y, damped = damp(s, y, gamma * s)
        self.damped += damped
        self.pairs = [*self.pairs, (s, y)][-self.history_size :] if self.history_size else []
        self.matrix = dense_lbfgs(self.pairs, np.eye(len(s)) / gamma)


class PowellLbfgs(Identity):
    def __init__(self, size, history_size, initial=None):
        self.matrix = self.initial = np.eye(size) if initial is None else initial
        self.pairs, self.history_size, self.gamma = [], history_size, 1.0

    def update(self, s, y):
        y, damped = damp(s, y, np.linalg.solve(self.matrix, s))
        self.damped += damped
        self.gamma = self.gamma if damped else (y @ self.initial @ y) / (s @ y)
        self.pairs = [*self.pairs, (s, y)][-self.history_size :] if self.history_size else []
        self.matrix = dense_lbfgs(self.pairs, self.initial / self.gamma)


class SigmoidSvm:
    """A small nonconvex problem, with its gradient by hand for the oracle and its loss in torch for the engine."""

    l2 = 1e-3

    def __init__(self, seed=0, examples=120, size=12):
        rng = np.random.default_rng(seed)
        self.rows = rng.normal(size=(examples, size)) * np.linspace(0.3, 1.5, size)
        self.signs = np.sign(self.rows @ rng.normal(size=size) + rng.normal(size=examples))
        self.start = rng.normal(size=size) * 0.5
        self.all = np.arange(examples)
        self.batches = [rng.permutation(examples)[:15] for _ in range(60)]

    def gradient(self, x, batch):
        rows, signs = self.rows[batch], self.signs[batch]
        return rows.T @ (-signs / np.cosh(signs * (rows @ x)) ** 2) / len(batch) + 2 * self.l2 * x

    def loss(self, x, batch):
        margins = torch.tensor(self.signs[batch]).to(x) * (torch.tensor(self.rows[batch]).to(x) @ x)
        return (1 - torch.tanh(margins)).mean() + self.l2 * x.square().sum()


def paper_iterates(problem, hessian, step_size, inner_steps=None):
    """Yields the iterates of Algorithms 2.1 and 4.1. As in the paper, a pair is formed at the next step's start."""
    x, previous = problem.start, None
    for k, batch in enumerate(problem.batches):
        if previous is not None:
            old_x, old_batch = previous
            hessian.update(x - old_x, problem.gradient(x, old_batch) - problem.gradient(old_x, old_batch))
        estimate = problem.gradient(x, batch)
        if inner_steps:
            if k % inner_steps == 0:
                anchor = x
            estimate = estimate - problem.gradient(anchor, batch) + problem.gradient(anchor, problem.all)
        previous = x, batch
        x = x - step_size(k + 1) * (hessian.matrix @ estimate)
        yield x
    hessian.update(x - previous[0], problem.gradient(x, batch) - problem.gradient(previous[0], batch))


class Whitening:
    """AutoSOAP's direction for one matrix whose short side comes first, from its momentum."""

    def __init__(self, shape, both_sides, memory, turns):
        self.bases, self.factors = [np.eye(side) for side in shape], [np.zeros((side, side)) for side in shape]
        self.squares, self.count, self.both_sides, self.memory = np.zeros(shape), 0, both_sides, memory
        self.turns = turns

    def new_basis(self, side):
        factor, basis = self.factors[side], self.bases[side]
        if self.count < 5:
            return np.linalg.eigh(factor)[1]
        for _ in range(self.turns):
            basis = basis[:, np.argsort(-np.diag(basis.T @ factor @ basis))]
            moment = basis.T @ factor @ basis
            basis = basis @ np.linalg.qr(np.linalg.cholesky(moment + 0.03 * np.diag(np.diag(moment))))[0]
        return basis

    def whitened(self, update):
        (left, right), self.count = self.bases, self.count + 1
        if self.count <= 10 or self.count % 5 == 0:
            kept = 1 - (1 - self.memory) / (1 - self.memory**self.count)
            self.factors = [kept * self.factors[0] + update @ update.T, kept * self.factors[1] + update.T @ update]
        if self.count in (1, 2, 4) or self.count % 5 == 0:
            self.bases = [self.new_basis(0), self.new_basis(1) if self.both_sides else right]
            self.squares = (self.bases[0].T @ left) ** 2 @ self.squares @ (right.T @ self.bases[1]) ** 2
        left, right = self.bases
        rotated = left.T @ update @ right
        self.squares = self.memory * self.squares + (1 - self.memory) * rotated**2
        squares = self.squares / (1 - self.memory**self.count)
        return left @ (rotated / np.sqrt(squares + 1e-8 * squares.mean())) @ right.T


def adaptive_iterates(problem, lr, history_size, inner_steps=None, events=None):
    """Yields the iterates of docs/adaptive.md's four rules, by dense matrices. `events` collects the branches taken."""
    x, pairs, size, ceiling, mean, last, count, rise, anchor = problem.start, [], lr, 1.0, None, None, 0, 0.0, None

    def loss(point, batch):
        return problem.loss(torch.tensor(point), batch).item()

    for k, batch in enumerate(problem.batches):
        is_outer = inner_steps and k % inner_steps == 0
        if is_outer:
            if anchor is not None and loss(x, problem.all) > loss(anchor, problem.all) and rise > 0:
                x, pairs, last, size, ceiling = anchor, [], None, size / 2, ceiling / 2
                events.add("went back")
            anchor, count, rise = x, 0, 0.0
        v = g = problem.gradient(x, batch)
        if inner_steps and not is_outer:
            rise = 0.9 * rise + 0.1 * (loss(x, batch) - loss(anchor, batch))
        if inner_steps:
            v = g - problem.gradient(anchor, batch) + problem.gradient(anchor, problem.all)
        reach = 0.2 * max(np.linalg.norm(x), 1)
        if mean is None:
            mean = gamma = np.linalg.norm(v) / reach
        size, count = min(size, ceiling), count + 1
        s = -size * dense_lbfgs(pairs, np.eye(len(x)) / gamma) @ v
        if np.linalg.norm(s) > reach * (1 + 1e-9):
            s = s * reach / np.linalg.norm(s)
            events.add("out of reach")
        y = problem.gradient(x + s, batch) - g
        if last is not None:
            size *= np.exp(0.05 * min(1, 10 / count**0.5) * np.clip(v @ last[0] / last[1], -1, 1))
        last = s, v @ s
        if s @ y > -(v @ s):
            events.add("past the minimum")
        x = x + (-(v @ s) / (s @ y) if s @ y > -(v @ s) else 1) * s
        curvature = np.linalg.norm(y) / np.linalg.norm(s)
        mean = mean**0.98 * curvature**0.02
        gamma = max(curvature, mean)
        pairs = [*pairs, (s, damp(s, y, gamma * s)[0])][-history_size:] if history_size else []
        yield x
