"""The Jacobian of linear layers, from one backward pass, where each row of a layer feeds at most one residual."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from sdlbfgs.optim.least_squares.graph import Layer
from sdlbfgs.optim.least_squares.jacobian import Products

AtOutputs = dict[GradientEdge, Tensor | None]


class Slopes:
    """The gradient of the residuals' sum at each layer's output."""

    def __init__(self, residual: Tensor, layers: Sequence[Layer], dtype: torch.dtype, eps: float) -> None:
        self._residual = residual
        self._layers = layers
        self._dtype = dtype
        self._eps = eps
        self._base = max(int(eps**-0.5 / 2), 2)  # so many whole numbers can be told apart after a backward pass
        self._plain = self._backward(torch.ones_like(residual))

    def products(self, is_in_order: bool) -> dict[Tensor, Products]:
        """Returns the derivatives by each parameter, but for one with a row that feeds several residuals."""
        uses = defaultdict(list)
        for layer in self._layers:
            if self._plain[layer.output] is not None:
                uses[layer.parameter].append(layer)
        found = {parameter: self._of_one_parameter(layers, is_in_order) for parameter, layers in uses.items()}
        return {parameter: products for parameter, products in found.items() if products is not None}

    def _of_one_parameter(self, layers: list[Layer], is_in_order: bool) -> Products | None:
        count = len(self._residual)
        if not all(map(self._has_rows, layers)):
            return None
        lefts, rights = zip(*map(self._sides, layers), strict=True)
        if len({left.shape[1] for left in lefts}) > 1:  # a weight that is also added, as a bias is
            return None
        if is_in_order and all(len(left) == count for left in lefts):
            return Products(torch.stack(lefts, dim=1), torch.stack(rights, dim=1))
        owners = [self._owners(layer) for layer in layers]
        if any(each is None for each in owners):
            return None
        residuals = torch.cat([each for each in owners if each is not None])
        is_used = residuals >= 0
        return Products.of_terms(torch.cat(lefts)[is_used], torch.cat(rights)[is_used], residuals[is_used], count)

    def _has_rows(self, layer: Layer) -> bool:
        slopes = self._oriented(self._plain, layer)
        width = _width(layer)
        return not slopes.is_complex() and slopes.numel() > 0 and (width == 1 or slopes.shape[-1:] == (width,))

    def _sides(self, layer: Layer) -> tuple[Tensor, Tensor]:
        slopes = self._rows(self._plain, layer)
        inputs = slopes.new_ones(len(slopes), 1) if layer.inputs is None else layer.inputs.to(self._dtype)
        return (slopes, inputs) if layer.has_outputs_in_rows else (inputs, slopes)

    def _owners(self, layer: Layer) -> Tensor | None:
        """Returns the number of the residual that each row feeds, or -1. Returns None if a row feeds several.

        With each residual weighted by a digit of its number, a row's slope grows by that digit.
        """
        slopes = self._rows(self._plain, layer)
        squares = slopes.square().sum(dim=1)
        owners = torch.zeros(len(slopes), dtype=torch.long, device=slopes.device)
        for place, at_outputs in self._by_digits.items():
            weighted = self._rows(at_outputs, layer)
            ratios = ((weighted * slopes).sum(dim=1) / squares).nan_to_num_(1).round_().clamp_(1, self._base)
            if (weighted - ratios[:, None] * slopes).norm() > self._eps**0.4 * weighted.norm():
                return None
            owners += place * (ratios.long() - 1)
        return owners.clamp_(max=len(self._residual) - 1).masked_fill_(squares == 0, -1)

    @cached_property
    def _by_digits(self) -> dict[int, AtOutputs]:
        numbers = torch.arange(len(self._residual), device=self._residual.device)
        passes = {}
        place = 1
        while place < len(numbers):
            passes[place] = self._backward((numbers // place % self._base + 1).to(self._residual.dtype))
            place *= self._base
        return passes

    def _backward(self, seed: Tensor) -> AtOutputs:
        outputs = list(dict.fromkeys(layer.output for layer in self._layers))
        slopes = torch.autograd.grad(self._residual, outputs, seed, retain_graph=True, allow_unused=True)
        return dict(zip(outputs, slopes, strict=True))

    def _rows(self, at_outputs: AtOutputs, layer: Layer) -> Tensor:
        return self._oriented(at_outputs, layer).reshape(-1, _width(layer)).to(self._dtype)

    @staticmethod
    def _oriented(at_outputs: AtOutputs, layer: Layer) -> Tensor:
        slopes = at_outputs[layer.output]
        assert slopes is not None
        return slopes.T if layer.has_points_in_columns and slopes.dim() == 2 else slopes


def _width(layer: Layer) -> int:
    """Returns how many outputs the layer has for each point."""
    return layer.parameter.numel() // (1 if layer.inputs is None else max(layer.inputs.shape[1], 1))
