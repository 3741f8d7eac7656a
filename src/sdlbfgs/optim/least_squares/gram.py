"""Forms Gram matrices, by their lower triangle alone. That of a Jacobian's rows can come from the layers' factors."""

import math
from collections.abc import Iterable
from itertools import product

import torch
from torch import Tensor

from sdlbfgs.optim.least_squares.jacobian import MOST_NUMBERS, Jacobian, OuterProducts

STRIP = 128  # so many rows of a Gram matrix are computed at once, up to its diagonal
WIDE = 1024  # a part with so many columns is multiplied where it lies, and not copied beside the others
ENTRYWISE_COST = 16  # an entrywise product of two matrices costs as much as so many more terms in an inner product
LARGE = MOST_NUMBERS // 4  # a Jacobian with more entries keeps its layers' factors, even where that is slower


class RowProducts:
    """Computes the entries of JJ'. A layer's share is (A A') * (B B'), entry by entry, from its two sides A and B."""

    def __init__(self, jacobian: Jacobian) -> None:
        is_large = math.prod(jacobian.shape) > LARGE
        self._factored = []
        narrow = [jacobian.parts[0].left.new_zeros(jacobian.shape[0], 0)]
        self._dense: list[Tensor] = []
        for part in jacobian.parts:
            if cost_by_factors(part) < part.size or (is_large and min(part.shape) > 1):
                self._factored.append(part)
            elif part.size < WIDE:
                narrow.append(part.dense())
            else:
                self._dense.append(part.dense())
        self._dense.append(torch.cat(narrow, dim=1))

    def diagonal(self) -> Tensor:
        """Returns the diagonal of JJ'."""
        terms = [torch.linalg.vector_norm(dense, dim=1).square_() for dense in self._dense]
        terms += [((left @ left.mT) * (right @ right.mT)).sum(dim=(1, 2)) for left, right in self._factored]
        return torch.stack(terms).sum(dim=0)

    def at(self, rows: Tensor) -> Tensor:
        """Returns these rows of JJ'."""
        products = self._dense[-1][rows] @ self._dense[-1].T
        for dense in self._dense[:-1]:
            products.addmm_(dense[rows], dense.T)
        for left, right in self._factored:
            for s, t in product(range(left.shape[1]), repeat=2):
                products.addcmul_(left[rows, s] @ left[:, t].T, right[rows, s] @ right[:, t].T)
        return products

    def lower(self) -> Tensor:
        """Returns JJ', of which only the lower triangle is right."""
        gram = lower_gram(self._dense)
        for part in self._factored:
            _add_lower_(gram, part)
        return gram


def _add_lower_(gram: Tensor, part: OuterProducts) -> None:
    """Adds a layer's share to the lower triangle of JJ', for each pair of terms s and t."""
    left, right = (side.transpose(0, 1).contiguous() for side in part)  # the terms now come first
    is_used = left.any(dim=2).tolist()  # a residual with fewer terms than others has zeros for the rest
    for rows in _strips(len(gram)):
        terms = [s for s, used in enumerate(is_used) if any(used[rows])]
        for t, used in enumerate(is_used):
            columns = _span(used[: rows.stop])
            block = gram[rows, columns]
            left_columns = left[t, columns].T
            right_columns = right[t, columns].T
            for s in terms:
                block.addcmul_(left[s, rows] @ left_columns, right[s, rows] @ right_columns)


def lower_gram(chunks: Iterable[Tensor]) -> Tensor:
    """Returns the sum of C C' over the chunks, of which only the lower triangle is right."""
    gram = None
    for chunk in chunks:
        if gram is None:
            gram = chunk.new_zeros(len(chunk), len(chunk))
        for rows in _strips(len(chunk)):
            gram[rows, : rows.stop].addmm_(chunk[rows], chunk[: rows.stop].T)
    assert gram is not None
    return gram


def rounding_of_products(like: Tensor) -> float:
    """Returns the precision of a product of matrices. For float32 it measures that, since TF32 keeps 3 digits of 7."""
    eps = torch.finfo(like.dtype).eps
    if like.dtype != torch.float32:
        return eps
    side = 32
    sample = torch.linspace(1, 2, side * side, dtype=like.dtype, device=like.device).view(side, side)
    error = sample @ torch.eye(side, dtype=like.dtype, device=like.device) - sample
    return max(eps, 2 * error.abs().max().item())


def solved(upper: Tensor, vector: Tensor) -> Tensor:
    """Returns (U'U)^-1 times the vector. `cholesky_solve` would copy the factor U, which takes ten times as long."""
    half = torch.linalg.solve_triangular(upper.T, vector.unsqueeze(1), upper=False)
    return torch.linalg.solve_triangular(upper, half, upper=True).squeeze(1)


def cost_by_factors(part: OuterProducts) -> int:
    """Returns what one entry of JJ' costs from the part's factors. From its rows, that is the part's size."""
    return part.left.shape[1] ** 2 * (sum(part.shape) + ENTRYWISE_COST)


def _strips(count: int) -> list[slice]:
    """Splits so many rows evenly into strips of at most `STRIP`."""
    strips = math.ceil(count / STRIP)
    return [slice(k * count // strips, (k + 1) * count // strips) for k in range(strips)]


def _span(flags: list[bool]) -> slice:
    """Returns the shortest slice that holds all the flags that are set."""
    if not any(flags):
        return slice(0, 0)
    return slice(flags.index(True), len(flags) - flags[::-1].index(True))
