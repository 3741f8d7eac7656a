import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import self_scaled_broyden_update

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature import basis
from sdlbfgs.optim.curvature.subspace import SubspaceBroyden


def as_dense(matrix):
    rows = matrix._basis._mix @ matrix._basis._rows.double()
    torch.testing.assert_close(rows @ rows.T, torch.eye(len(rows)).double(), atol=1e-11, rtol=0)
    inside, outside = rows.T @ matrix._factor, torch.eye(rows.shape[1]) - rows.T @ rows
    return (inside @ inside.T + matrix._root_gamma**2 * outside).numpy()


def direction_of(matrix, size):
    matrix.direction(out := torch.empty(size, dtype=torch.float64))
    return out.numpy()


def walk(seed, size, history_size, steps):
    """Yields the matrix after each pair, with s, y and the gradient. Every third step leaves the direction."""
    rng = np.random.default_rng(seed)
    matrix = SubspaceBroyden(FlatParameters([[torch.zeros(size, dtype=torch.float64)]]), history_size)
    matrix.restart(1.0)
    matrix.set_gradient(torch.from_numpy(gradient := rng.normal(size=size)))
    for k in range(steps):
        length, direction = rng.uniform(0.1, 1), direction_of(matrix, size)
        s = length * direction * (rng.uniform(size=size) if k % 3 == 2 else 1)
        y = s * 10 ** rng.uniform(-1, 1, size)
        gradient = gradient + y
        assert matrix.update(torch.from_numpy(s) if k % 3 == 2 else length, torch.from_numpy(gradient))
        yield matrix, s, y, gradient


@given(st.integers(0, 1000), st.integers(1, 25), st.integers(1, 8))
def test_the_secant_equation_holds_and_the_matrix_is_positive_definite(seed, size, history_size):
    for matrix, s, y, gradient in walk(seed, size, history_size, 14):
        dense = as_dense(matrix)
        assert np.linalg.norm(dense @ y - s) <= 1e-8 * np.linalg.norm(s)
        assert np.linalg.eigvalsh(dense)[0] > 0
        np.testing.assert_allclose(direction_of(matrix, size), -dense @ gradient, atol=1e-9 * np.linalg.norm(s))
        assert len(matrix._basis) <= min(max(2 * history_size, 6), size)


@pytest.mark.parametrize("fuse_from", [0, basis.FUSE_FROM], ids=["Numba", "torch"])
@pytest.mark.parametrize("size", [7, 230])
def test_it_is_the_dense_matrix_until_the_basis_is_full(size, fuse_from, monkeypatch):
    monkeypatch.setattr(basis, "FUSE_FROM", fuse_from)
    monkeypatch.setattr("sdlbfgs.optim.curvature.products.COMPILE_FROM", 0)
    expected = None
    for matrix, s, y, _ in walk(0, size, 15, 20):
        expected = self_scaled_broyden_update(np.eye(size) * (s @ y) / (y @ y) if expected is None else expected, s, y)
        np.testing.assert_allclose(as_dense(matrix), expected, atol=1e-9 * expected.max())


def test_a_compression_keeps_the_direction():
    *_, (matrix, _, _, _) = walk(0, 40, 8, 10)
    before, rows = direction_of(matrix, 40), len(matrix._basis)
    matrix._make_room(6)
    assert len(matrix._basis) == 8 < rows
    np.testing.assert_allclose(direction_of(matrix, 40), before, atol=1e-12)


@given(st.integers(0, 1000), st.sampled_from([(8, 3), (8, 7), (40, 1), (40, 35)]))
def test_pinning_inverts_the_hessian_of_the_free_variables(seed, sizes):
    size, pinned = sizes
    *_, (matrix, _, _, _) = walk(seed, size, 6, 7)
    hessian = np.linalg.inv(as_dense(matrix))
    matrix.pin(torch.arange(size) < pinned)
    dense = as_dense(matrix)
    np.testing.assert_allclose(
        dense[pinned:, pinned:], np.linalg.inv(hessian[pinned:, pinned:]), atol=1e-5 * dense.max()
    )
    assert not dense[:pinned, pinned:].any()
