import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense_lbfgs, two_loop
from scipy.optimize import LbfgsInvHessProduct

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature import products
from sdlbfgs.optim.paper.history import History


def random_pairs(rng, count, size):
    root = rng.normal(size=(size, size))
    hessian = root @ root.T / size + np.eye(size)
    return [(s, hessian @ s + 0.05 * rng.normal(size=size) * abs(s)) for s in rng.normal(size=(count, size))]


def test_the_oracles_agree_with_each_other_and_with_scipy():
    rng = np.random.default_rng(0)
    pairs, vector = random_pairs(rng, 5, 8), rng.normal(size=8)
    scipy_product = LbfgsInvHessProduct(*map(np.array, zip(*pairs, strict=True))) @ vector
    np.testing.assert_allclose(two_loop(pairs, 1.0, vector), scipy_product, rtol=1e-10)
    np.testing.assert_allclose(two_loop(pairs, 3.0, vector), dense_lbfgs(pairs, np.eye(8) / 3) @ vector, rtol=1e-10)


@given(capacity=st.integers(1, 7), size=st.integers(1, 12), gamma=st.floats(0.01, 100), seed=st.integers(0, 99))
def test_the_ring_equals_the_two_loop_recursion_at_every_offset(capacity, size, gamma, seed):
    rng = np.random.default_rng(seed)
    pairs = random_pairs(rng, 3 * capacity, size)
    history = History(capacity, FlatParameters([[torch.zeros(size, dtype=torch.float64)]]))
    out = torch.empty(size, dtype=torch.float64)
    for count, (s, y) in enumerate(pairs):
        vector = rng.normal(size=size)
        history.multiply(torch.tensor(vector), gamma, -0.5, out)
        expected = -0.5 * two_loop(pairs[max(0, count - capacity) : count], gamma, vector)
        np.testing.assert_allclose(out, expected, rtol=1e-8, atol=1e-10)
        history.append(torch.tensor(s), s @ y).copy_(torch.tensor(y))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
@pytest.mark.parametrize(("count", "size", "threads"), [(1, 5, 1), (7, 40_001, 1), (8, 40_001, 3)])
def test_the_compiled_products_equal_torchs(monkeypatch, dtype, tolerance, count, size, threads):
    monkeypatch.setattr(products, "THREAD_FROM", 1000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    torch.manual_seed(0)
    rows, (first, second) = torch.randn(count, size, dtype=dtype), torch.randn(2, size, dtype=dtype)
    weights, results = torch.randn(count, dtype=torch.float64), []
    for kind in (products.Products(), products.CompiledProducts()):
        combined, in_place = torch.empty_like(first), second.clone()
        kind.combine(rows, weights, in_place, -0.3, in_place)
        projected = kind.combine_and_project(rows, weights, first, 2.0, combined)
        results.append(
            [*kind.project_two(rows, first, second), kind.project(rows, first), projected, combined, in_place]
        )
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def test_large_histories_are_compiled_unless_numba_is_missing(monkeypatch):
    large = 1_000_000, torch.device("cpu")
    assert type(products.products_for(*large)) is products.CompiledProducts
    monkeypatch.delattr("sdlbfgs.optim.curvature.kernels")
    monkeypatch.setitem(sys.modules, "sdlbfgs.optim.curvature.kernels", None)
    assert type(products.products_for(*large)) is products.Products
