"""Differentiates one tensor of residuals by each parameter, in the fastest way that agrees with autograd.

For a linear layer, one backward pass from the sum of the residuals gives each row's slope. That is enough if no row
feeds two of those residuals, so they are split into groups for which it holds, such as the columns of a system.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import may_back_off
from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.least_squares.gram import rounding_of_products
from sdlbfgs.optim.least_squares.graph import LayerUse
from sdlbfgs.optim.least_squares.jacobian import OuterProducts
from sdlbfgs.optim.least_squares.slopes import TOLERANCE_POWER, Slopes

MOST_GROUPS = 8  # without a hint from the residuals' shape, splits into more groups are not tried
BATCH_NUMBERS = 2**15  # residuals times backward passes that are taken at once
ByParameter = dict[Tensor, OuterProducts]


class Grouping(NamedTuple):
    """A split of the residuals into groups, each of which gets a backward pass."""

    groups: int
    is_interleaved: bool
    is_in_order: bool  # whether a layer with one row for each residual of a group has them in the same order

    def slices(self, count: int) -> Iterator[slice]:
        """Yields each group's share of so many residuals."""
        for k in range(self.groups):
            if self.is_interleaved:
                yield slice(k, None, self.groups)
            else:
                yield slice(k * count // self.groups, (k + 1) * count // self.groups)


class Derivatives:
    """Collects in `found` each parameter's part of the Jacobian, first by layers and then by plain autograd."""

    def __init__(self, residual: Tensor, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self.found: ByParameter = {}
        self._shape = residual.shape
        self._residual = residual.flatten()
        self._dtype = dtype
        self._pending = list(parameters)
        self._probe = _random_numbers(len(self._residual)).to(residual)
        self._expected = dict(zip(parameters, self._gradients(self._probe), strict=True))
        one_of_each_dtype = {tensor.dtype: tensor for tensor in (residual, *parameters)}
        self._eps = max(map(rounding_of_products, one_of_each_dtype.values()))

    def by_layers(self, uses: Sequence[LayerUse], groupings: list[Grouping]) -> list[Tensor]:
        """Differentiates by the parameters of linear layers, and returns the parameters that are left.

        `groupings` has those that worked before, which are tried first, and gains the new ones that work.
        """
        dtypes = {use.inputs.dtype for use in uses if use.inputs is not None}  # autocast may have lowered them
        self._eps = max([self._eps, *(torch.finfo(dtype).eps for dtype in dtypes)])
        for grouping in dict.fromkeys([*groupings, *self._groupings()]):
            uses = [use for use in uses if use.parameter not in self.found]
            if not uses:
                break
            parameters = {use.parameter for use in uses}
            if grouping.groups > sum(map(Tensor.numel, parameters)):
                continue  # a pass for each of their numbers is cheaper
            has_worked = self._keep(self._from_slopes(uses, grouping))
            if has_worked and grouping not in groupings:
                groupings.append(grouping)
        return self._pending

    def by_autograd(self) -> None:
        """Differentiates by the parameters that are left.

        It goes by columns if those are fewer, then by batches of rows, and last by single rows, which always works.
        """
        columns = sum(as_real(parameter).numel() for parameter in self._pending)
        ways = [self._columns, self._rows] if columns < len(self._residual) else [self._rows]
        for way in ways:
            if not self._pending:
                return
            try:
                self._keep(self._split(way()))
            except RuntimeError as error:  # an operation with no second derivative, or no rule for batches
                if not may_back_off(error):
                    raise
        if self._pending:
            self.found |= self._split(self._single_rows())

    def _groupings(self) -> Iterator[Grouping]:
        """Yields the groupings to try, the likeliest first."""
        splits = []  # each is a number of groups, and whether those are interleaved
        lengths = [length for length in self._shape if length > 1]
        if len(lengths) > 1:  # the shorter axis is likely that of a system's equations
            splits.append((lengths[-1], True) if lengths[-1] <= lengths[0] else (lengths[0], False))
        splits.append((1, True))
        for groups in range(2, min(MOST_GROUPS, len(self._residual) // MOST_GROUPS) + 1):
            splits += [(groups, False), (groups, True)]
        for groups, is_interleaved in splits:
            yield Grouping(groups, is_interleaved, is_in_order=True)
            yield Grouping(groups, is_interleaved, is_in_order=False)

    def _from_slopes(self, uses: Sequence[LayerUse], grouping: Grouping) -> ByParameter:
        count = len(self._residual)
        pieces = defaultdict(list)
        for rows in grouping.slices(count):
            slopes = Slopes(self._residual[rows], uses, self._dtype, self._eps)
            for parameter, products in slopes.products(grouping.is_in_order).items():
                pieces[parameter].append((rows, products))
        return {parameter: OuterProducts.joined(own, count) for parameter, own in pieces.items()}

    def _keep(self, found: ByParameter) -> bool:
        """Keeps the parts that agree with autograd on a random sum of the residuals. Returns whether any did."""
        before = len(self.found)
        for parameter, products in found.items():
            if self._agrees(products, self._expected[parameter]):
                self.found[parameter] = products.compact()
        self._pending = [parameter for parameter in self._pending if parameter not in self.found]
        return len(self.found) > before

    def _agrees(self, products: OuterProducts, expected: Tensor) -> bool:
        error = products.transposed_times(self._probe.to(self._dtype)).sub_(expected)
        tolerance = self._eps**TOLERANCE_POWER
        if error.norm() < tolerance * expected.norm():
            return True
        size = (products.left.norm(dim=2) * products.right.norm(dim=2)).norm()  # the terms may cancel
        return not error.norm() > tolerance * size and error.isfinite().equal(expected.isfinite())

    def _gradients(self, seed: Tensor, **options: bool) -> list[Tensor]:
        """Returns flat and real gradients, with one row for each seed if those are a batch."""
        batch = seed.shape[:-1]
        gradients = _grad(self._residual, self._pending, seed, **options)
        flat = []
        for parameter, gradient in zip(self._pending, gradients, strict=True):
            gradient = parameter.new_zeros(batch + parameter.shape) if gradient is None else gradient.to_dense()
            if gradient.is_complex():
                gradient = torch.view_as_real(gradient.resolve_conj())
            flat.append(gradient.reshape(*batch, -1).to(self._dtype))
        return flat

    def _single_rows(self) -> Tensor:
        """Returns J, by one backward pass for each residual."""
        rows: list[Tensor] = []
        for units in _units(self._residual, BATCH_NUMBERS):
            rows += [torch.cat(self._gradients(unit)) for unit in units]
        return torch.stack(rows)

    def _rows(self) -> Tensor:
        """Returns J, by batches of backward passes."""
        batches = _units(self._residual, BATCH_NUMBERS // len(self._residual))
        return torch.cat([torch.cat(self._gradients(units, is_grads_batched=True), dim=1) for units in batches])

    def _columns(self) -> Tensor:
        """Returns J as the derivative of the gradient J'u by u."""
        seed = torch.zeros_like(self._residual, requires_grad=True)
        gradient = torch.cat(self._gradients(seed, create_graph=True))
        batches = _units(gradient, BATCH_NUMBERS // len(seed))
        columns = [
            torch.autograd.grad(gradient, seed, units, retain_graph=True, is_grads_batched=True)[0] for units in batches
        ]
        return torch.cat(columns).T.to(self._dtype)

    def _split(self, rows: Tensor) -> ByParameter:
        """Splits the columns of J among the parameters that are left."""
        parts = rows.split([as_real(parameter).numel() for parameter in self._pending], dim=1)
        return dict(zip(self._pending, map(OuterProducts.of_dense, parts), strict=True))


_grad = partial(torch.autograd.grad, retain_graph=True, allow_unused=True)


@lru_cache(maxsize=8)
def _random_numbers(count: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.randn(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")


def _units(like: Tensor, at_once: int) -> Iterator[Tensor]:
    """Yields the rows of the identity matrix, so many at once."""
    places = torch.arange(len(like), device=like.device)
    return ((chosen[:, None] == places).to(like.dtype) for chosen in places.split(max(at_once, 1)))
