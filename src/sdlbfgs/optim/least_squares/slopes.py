"""Finds the Jacobian of linear layers from one backward pass, where each row of a layer feeds at most one residual."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from sdlbfgs.optim.least_squares.graph import LayerUse
from sdlbfgs.optim.least_squares.jacobian import OuterProducts

TOLERANCE_POWER = 0.4  # two ways to a derivative agree if they differ by less than this power of the rounding
AtOutputs = dict[GradientEdge, Tensor | None]  # a gradient at each layer's output


class Slopes:
    """The gradient of the residuals' sum at each layer's output."""

    def __init__(self, residual: Tensor, uses: Sequence[LayerUse], dtype: torch.dtype, eps: float) -> None:
        self._residual = residual
        self._uses = uses
        self._dtype = dtype
        self._eps = eps
        self._base = max(int(eps**-0.5 / 2), 2)  # so many whole numbers can be told apart after a backward pass
        self._plain = self._backward(torch.ones_like(residual))

    def products(self, is_in_order: bool) -> dict[Tensor, OuterProducts]:
        """Returns the derivatives by each parameter. It leaves out one with a row that feeds several residuals."""
        by_parameter = defaultdict(list)
        for use in self._uses:
            if self._plain[use.output] is not None:
                by_parameter[use.parameter].append(use)
        found = {parameter: self._of_one_parameter(uses, is_in_order) for parameter, uses in by_parameter.items()}
        return {parameter: products for parameter, products in found.items() if products is not None}

    def _of_one_parameter(self, uses: list[LayerUse], is_in_order: bool) -> OuterProducts | None:
        count = len(self._residual)
        if not all(map(self._has_rows, uses)):
            return None
        lefts, rights = zip(*map(self._sides, uses), strict=True)
        if len({left.shape[1] for left in lefts}) > 1:  # a weight that is also added, as a bias is
            return None
        if is_in_order and all(len(left) == count for left in lefts):
            return OuterProducts(torch.stack(lefts, dim=1), torch.stack(rights, dim=1))
        owners = [self._owners(use) for use in uses]
        if any(each is None for each in owners):
            return None
        residuals = torch.cat([each for each in owners if each is not None])
        is_used = residuals >= 0
        return OuterProducts.of_terms(torch.cat(lefts)[is_used], torch.cat(rights)[is_used], residuals[is_used], count)

    def _has_rows(self, use: LayerUse) -> bool:
        """Tells whether the slopes at the layer's output are real, and have one row for each point."""
        slopes = self._oriented(self._plain, use)
        width = _width(use)
        return not slopes.is_complex() and slopes.numel() > 0 and (width == 1 or slopes.shape[-1:] == (width,))

    def _sides(self, use: LayerUse) -> tuple[Tensor, Tensor]:
        """Returns the left and the right vectors of the outer products, with one row for each point."""
        slopes = self._rows(self._plain, use)
        inputs = slopes.new_ones(len(slopes), 1) if use.inputs is None else use.inputs.to(self._dtype)
        return (slopes, inputs) if use.has_outputs_in_rows else (inputs, slopes)

    def _owners(self, use: LayerUse) -> Tensor | None:
        """Returns the number of the residual that each row feeds, or -1. Returns None if a row feeds several.

        With each residual weighted by a digit of its number, a row's slope grows by that digit.
        """
        slopes = self._rows(self._plain, use)
        squares = slopes.square().sum(dim=1)
        owners = torch.zeros(len(slopes), dtype=torch.long, device=slopes.device)
        for place, at_outputs in self._by_digits.items():
            weighted = self._rows(at_outputs, use)
            ratios = (weighted * slopes).sum(dim=1) / squares
            ratios.nan_to_num_(1).round_().clamp_(1, self._base)
            if (weighted - ratios[:, None] * slopes).norm() > self._eps**TOLERANCE_POWER * weighted.norm():
                return None
            owners += place * (ratios.long() - 1)
        return owners.clamp_(max=len(self._residual) - 1).masked_fill_(squares == 0, -1)

    @cached_property
    def _by_digits(self) -> dict[int, AtOutputs]:
        """The slopes with each residual weighted by one digit of its number, plus 1, by that digit's place value."""
        numbers = torch.arange(len(self._residual), device=self._residual.device)
        passes = {}
        place = 1
        while place < len(numbers):
            digits = numbers // place % self._base
            passes[place] = self._backward((digits + 1).to(self._residual.dtype))
            place *= self._base
        return passes

    def _backward(self, seed: Tensor) -> AtOutputs:
        outputs = list(dict.fromkeys(use.output for use in self._uses))
        slopes = torch.autograd.grad(self._residual, outputs, seed, retain_graph=True, allow_unused=True)
        return dict(zip(outputs, slopes, strict=True))

    def _rows(self, at_outputs: AtOutputs, use: LayerUse) -> Tensor:
        return self._oriented(at_outputs, use).reshape(-1, _width(use)).to(self._dtype)

    @staticmethod
    def _oriented(at_outputs: AtOutputs, use: LayerUse) -> Tensor:
        slopes = at_outputs[use.output]
        assert slopes is not None
        return slopes.T if use.has_points_in_columns and slopes.dim() == 2 else slopes


def _width(use: LayerUse) -> int:
    """Returns how many outputs the layer has for each point."""
    inputs = 1 if use.inputs is None else max(use.inputs.shape[1], 1)
    return use.parameter.numel() // inputs
