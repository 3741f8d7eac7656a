"""The derivatives of one tensor of residuals by each parameter, in the fastest way that agrees with autograd.

For a linear layer, one backward pass from the sum of the residuals gives each row's slope. That is enough if no row
feeds two of those residuals, so they are split into groups for which it holds, such as the columns of a system.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import may_back_off
from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.least_squares.gram import rounding_of_products
from sdlbfgs.optim.least_squares.graph import Layer
from sdlbfgs.optim.least_squares.jacobian import Products
from sdlbfgs.optim.least_squares.slopes import Slopes

MOST_GROUPS = 8  # that are tried without a hint from the residuals' shape
BATCH = 2**15  # residuals times backward passes that are taken at once
Found = dict[Tensor, Products]


class Grouping(NamedTuple):
    """A split of the residuals into groups, each of which gets a backward pass."""

    groups: int
    is_interleaved: bool
    is_in_order: bool  # whether a layer with one row for each residual of a group has them in the same order

    def slices(self, count: int) -> Iterator[slice]:
        for k in range(self.groups):
            in_turn = slice(k * count // self.groups, (k + 1) * count // self.groups)
            yield slice(k, None, self.groups) if self.is_interleaved else in_turn


class Derivatives:
    """Collects in `found` each parameter's part of the Jacobian, first by layers and then by plain autograd."""

    def __init__(self, residual: Tensor, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self.found: Found = {}
        self._shape = residual.shape
        self._residual = residual.flatten()
        self._dtype = dtype
        self._pending = list(parameters)
        self._probe = _random_numbers(len(self._residual)).to(residual)
        self._expected = dict(zip(parameters, self._gradients(self._probe), strict=True))
        self._eps = max(map(rounding_of_products, {t.dtype: t for t in (residual, *parameters)}.values()))

    def by_layers(self, layers: Sequence[Layer], groupings: list[Grouping]) -> list[Tensor]:
        """Returns the parameters that are left. `groupings` has those that worked before, and gains new ones."""
        dtypes = {layer.inputs.dtype for layer in layers if layer.inputs is not None}  # which autocast may have lowered
        self._eps = max([self._eps, *(torch.finfo(dtype).eps for dtype in dtypes)])
        for grouping in dict.fromkeys([*groupings, *self._groupings()]):
            layers = [layer for layer in layers if layer.parameter not in self.found]
            if not layers:
                break
            if grouping.groups > sum(map(Tensor.numel, {layer.parameter for layer in layers})):
                continue  # a pass for each of their numbers is cheaper
            if self._keep(self._from_slopes(layers, grouping)) and grouping not in groupings:
                groupings.append(grouping)
        return self._pending

    def by_autograd(self) -> None:
        """Goes by columns if those are fewer, then by batches of rows, and last by rows, which needs only backward."""
        columns = sum(as_real(parameter).numel() for parameter in self._pending)
        ways: list[Callable[[], Tensor]] = [self._columns] * (columns < len(self._residual)) + [self._rows]
        for way in ways:
            try:
                self._keep(self._split(way()) if self._pending else {})
            except RuntimeError as error:  # an operation with no second derivative, or no rule for batches
                if not may_back_off(error):
                    raise
        if self._pending:
            rows = (torch.cat(self._gradients(unit)) for units in _units(self._residual, BATCH) for unit in units)
            self.found |= self._split(torch.stack(list(rows)))

    def _groupings(self) -> Iterator[Grouping]:
        splits = [(1, True)]
        lengths = [length for length in self._shape if length > 1]
        if len(lengths) > 1:
            splits.insert(0, (lengths[-1], True) if lengths[-1] <= lengths[0] else (lengths[0], False))
        for groups in range(2, min(MOST_GROUPS, len(self._residual) // MOST_GROUPS) + 1):
            splits += [(groups, False), (groups, True)]
        return (Grouping(*split, is_in_order) for split in splits for is_in_order in (True, False))

    def _from_slopes(self, layers: Sequence[Layer], grouping: Grouping) -> Found:
        count = len(self._residual)
        pieces = defaultdict(list)
        for rows in grouping.slices(count):
            slopes = Slopes(self._residual[rows], layers, self._dtype, self._eps)
            for parameter, products in slopes.products(grouping.is_in_order).items():
                pieces[parameter].append((rows, products))
        return {parameter: Products.joined(own, count) for parameter, own in pieces.items()}

    def _keep(self, found: Found) -> bool:
        """Keeps those that agree with autograd on a random combination of the residuals. Returns whether any did."""
        before = len(self.found)
        for parameter, products in found.items():
            if self._agrees(products, self._expected[parameter]):
                self.found[parameter] = products.compact()
        self._pending = [parameter for parameter in self._pending if parameter not in self.found]
        return len(self.found) > before

    def _agrees(self, products: Products, expected: Tensor) -> bool:
        error = products.transposed_times(self._probe.to(self._dtype)).sub_(expected)
        tolerance = self._eps**0.4
        if error.norm() < tolerance * expected.norm():
            return True
        size = (products.left.norm(dim=2) * products.right.norm(dim=2)).norm()  # the terms may cancel
        return not error.norm() > tolerance * size and error.isfinite().equal(expected.isfinite())

    def _gradients(self, seed: Tensor, **options: bool) -> list[Tensor]:
        """Returns flat and real gradients, with one row for each seed if those are a batch."""
        batch = seed.shape[:-1]
        flat = []
        for parameter, gradient in zip(
            self._pending, _grad(self._residual, self._pending, seed, **options), strict=True
        ):
            gradient = parameter.new_zeros(batch + parameter.shape) if gradient is None else gradient.to_dense()
            gradient = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
            flat.append(gradient.reshape(*batch, -1).to(self._dtype))
        return flat

    def _rows(self) -> Tensor:
        batches = _units(self._residual, BATCH // len(self._residual))
        return torch.cat([torch.cat(self._gradients(units, is_grads_batched=True), dim=1) for units in batches])

    def _columns(self) -> Tensor:
        """Returns J as the derivative of the gradient J'u by u."""
        seed = torch.zeros_like(self._residual, requires_grad=True)
        gradient = torch.cat(self._gradients(seed, create_graph=True))
        batches = _units(gradient, BATCH // len(seed))
        columns = [torch.autograd.grad(gradient, seed, units, True, is_grads_batched=True)[0] for units in batches]
        return torch.cat(columns).T.to(self._dtype)

    def _split(self, rows: Tensor) -> Found:
        parts = rows.split([as_real(parameter).numel() for parameter in self._pending], dim=1)
        return dict(zip(self._pending, map(Products.of_dense, parts), strict=True))


_grad = partial(torch.autograd.grad, retain_graph=True, allow_unused=True)


@lru_cache(maxsize=8)
def _random_numbers(count: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.randn(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")


def _units(like: Tensor, at_once: int) -> Iterator[Tensor]:
    """Yields the rows of the identity."""
    places = torch.arange(len(like), device=like.device)
    return ((chosen[:, None] == places).to(like.dtype) for chosen in places.split(max(at_once, 1)))
