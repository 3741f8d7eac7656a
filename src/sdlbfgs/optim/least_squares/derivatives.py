"""The derivatives of one tensor of residuals by each parameter, in the fastest way that agrees with autograd.

For a linear layer, one backward pass from the sum of the residuals gives each row's slope. That is enough if no row
feeds two of those residuals, so they are split into groups for which it holds, such as the columns of a system.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import may_back_off
from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.least_squares.graph import Layer, layers_under
from sdlbfgs.optim.least_squares.jacobian import Products

MOST_GROUPS = 8  # that are tried without a hint from the residuals' shape
BATCH = 2**15  # residuals times backward passes that are taken at once
Found = dict[Tensor, Products]
Grouping = tuple[int, bool]  # how many groups, and whether they are interleaved


class Derivatives:
    def __init__(self, residual: Tensor, parameters: Sequence[Tensor], dtype: torch.dtype) -> None:
        self._shape, self._residual, self._dtype = residual.shape, residual.flatten(), dtype
        self._pending, self.found = list(parameters), Found()
        self._probe = torch.randn(len(self._residual), generator=torch.Generator().manual_seed(0), device="cpu")
        self._probe = self._probe.to(residual)
        self._expected = dict(zip(parameters, self._gradients(self._probe), strict=True))
        self._eps = max(torch.finfo(tensor.dtype).eps for tensor in (residual, *parameters))

    def by_layers(self, groupings: list[Grouping]) -> list[Tensor]:
        """`groupings` has those that worked before, and gains those that work now. Returns the parameters left."""
        layers = list(layers_under(self._residual, set(self._pending)))
        self._eps = max(
            [self._eps] + [torch.finfo(layer.inputs.dtype).eps for layer in layers if layer.inputs is not None]
        )
        for grouping in dict.fromkeys([*groupings, *self._groupings()]):
            layers = [layer for layer in layers if layer.parameter not in self.found]
            if grouping[0] > sum(map(Tensor.numel, {layer.parameter for layer in layers})):
                continue  # a pass for each of their numbers is cheaper
            if self._keep(self._from_slopes(layers, *grouping)) and grouping not in groupings:
                groupings.append(grouping)
        return self._pending

    def by_autograd(self) -> None:
        """By columns if those are fewer, by batches of rows, and else row by row, which needs nothing but backward."""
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
        lengths = [length for length in self._shape if length > 1]
        if len(lengths) > 1:
            yield (lengths[-1], True) if lengths[-1] <= lengths[0] else (lengths[0], False)
        yield 1, True
        for count in range(2, min(MOST_GROUPS, len(self._residual) // MOST_GROUPS) + 1):
            yield from ((count, False), (count, True))

    def _from_slopes(self, layers: Sequence[Layer], groups: int, are_interleaved: bool) -> Found:
        count, pieces = len(self._residual), defaultdict(list)
        outputs = list(dict.fromkeys(layer.output for layer in layers))
        for k in range(groups):
            rows = slice(k, None, groups) if are_interleaved else slice(k * count // groups, (k + 1) * count // groups)
            group, terms = self._residual[rows], defaultdict(list)
            numbers = torch.arange(1, len(group) + 1, dtype=group.dtype, device=group.device)
            plain, numbered = (
                dict(zip(outputs, _grad(group, outputs, seed), strict=True))
                for seed in (torch.ones_like(group), numbers)
            )
            for layer in layers:
                if plain[layer.output] is not None:
                    terms[layer.parameter].append(
                        self._term(layer, plain[layer.output], numbered[layer.output], numbers)
                    )
            for parameter, own in terms.items():
                if None not in own:
                    pieces[parameter].append((rows, _side_by_side(list(filter(None, own)))))
        return {parameter: Products.joined(own, count) for parameter, own in pieces.items()}

    def _term(self, layer: Layer, slopes: Tensor, numbered: Tensor, numbers: Tensor) -> Products | None:
        """With each residual weighted by its number, the ratio of a row's two slopes tells which one it feeds."""
        if layer.has_points_in_columns and slopes.dim() == 2:
            slopes, numbered = slopes.T, numbered.T
        width = layer.parameter.numel() // (1 if layer.inputs is None else max(layer.inputs.shape[1], 1))
        if slopes.is_complex() or not slopes.numel() or (width > 1 and slopes.shape[-1:] != (width,)):
            return None
        slopes, numbered = (tensor.reshape(-1, width).to(self._dtype) for tensor in (slopes, numbered))
        sides = [slopes, slopes.new_ones(len(slopes), 1) if layer.inputs is None else layer.inputs.to(self._dtype)]
        if (
            len(slopes) == len(numbers)
            and (numbered / numbers[:, None] - slopes).norm() <= self._eps**0.5 * slopes.norm()
        ):
            sides = [side.unsqueeze(1) for side in sides]
        else:
            ratios = (numbered * slopes).sum(dim=1) / slopes.square().sum(dim=1)
            used = ratios.isfinite()
            sides = _by_residual([side[used] for side in sides], ratios[used].round_().long().sub_(1), len(numbers))
        return Products(*(sides if layer.has_outputs_in_rows else sides[::-1]))

    def _keep(self, found: Found) -> bool:
        """Those that agree with autograd on a random combination of the residuals. Returns whether any did."""
        before = len(self.found)
        for parameter, products in found.items():
            error = products.transposed_times(self._probe.to(self._dtype)) - self._expected[parameter]
            size = (products.left.norm(dim=2) * products.right.norm(dim=2)).norm()
            if not error.norm() > self._eps**0.4 * size and error.isfinite().equal(
                self._expected[parameter].isfinite()
            ):
                is_smaller_dense = products.left.shape[1] * sum(products.shape) > products.size + 1
                self.found[parameter] = Products.of_dense(products.dense()) if is_smaller_dense else products
        self._pending = [parameter for parameter in self._pending if parameter not in self.found]
        return len(self.found) > before

    def _gradients(self, seed: Tensor, **options: bool) -> list[Tensor]:
        """Flat and real, with one row for each seed if those are a batch."""
        gradients, batch = _grad(self._residual, self._pending, seed, **options), seed.shape[:-1]
        flat = []
        for parameter, gradient in zip(self._pending, gradients, strict=True):
            gradient = parameter.new_zeros(batch + parameter.shape) if gradient is None else gradient.to_dense()
            gradient = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
            flat.append(gradient.reshape(*batch, -1).to(self._dtype))
        return flat

    def _rows(self) -> Tensor:
        batches = _units(self._residual, BATCH // len(self._residual))
        return torch.cat([torch.cat(self._gradients(units, is_grads_batched=True), dim=1) for units in batches])

    def _columns(self) -> Tensor:
        """The gradient J'u is linear in u, and its derivative by u is J."""
        seed = torch.zeros_like(self._residual, requires_grad=True)
        gradient = torch.cat(self._gradients(seed, create_graph=True))
        batches = _units(gradient, BATCH // len(seed))
        columns = [torch.autograd.grad(gradient, seed, units, True, is_grads_batched=True)[0] for units in batches]
        return torch.cat(columns).T.to(self._dtype)

    def _split(self, rows: Tensor) -> Found:
        parts = rows.split([as_real(parameter).numel() for parameter in self._pending], dim=1)
        return dict(zip(self._pending, map(Products.of_dense, parts), strict=True))


_grad = partial(torch.autograd.grad, retain_graph=True, allow_unused=True)


def _units(like: Tensor, at_once: int) -> Iterator[Tensor]:
    """The rows of the identity."""
    places = torch.arange(len(like), device=like.device)
    return ((chosen[:, None] == places).to(like.dtype) for chosen in places.split(max(at_once, 1)))


def _by_residual(sides: list[Tensor], residuals: Tensor, count: int) -> list[Tensor]:
    """Several rows may feed one residual, as in a periodic condition, and become its terms."""
    residuals, order = residuals.clamp_(0, count - 1).sort(stable=True)
    terms = torch.arange(len(order), device=order.device) - torch.searchsorted(residuals, residuals)
    shape = count, int(terms.max()) + 1 if len(terms) else 0
    return [side.new_zeros(*shape, side.shape[1]).index_put_((residuals, terms), side[order]) for side in sides]


def _side_by_side(terms: Sequence[Products]) -> Products:
    if len(terms) == 1:
        return terms[0]
    if len({term.shape for term in terms}) > 1:
        terms = [Products.of_dense(term.dense()) for term in terms]
    return Products(*(torch.cat(sides, dim=1) for sides in zip(*terms, strict=True)))
