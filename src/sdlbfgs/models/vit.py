"""A vision transformer, after Dosovitskiy et al. (2021), whose head takes the mean of the patches."""

import math

from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.models.images import ImageModel
from sdlbfgs.models.transformer import blocks


class VisionTransformer(ImageModel):
    """A transformer on an image's patches. An image is padded with zeros to a whole number of them."""

    def __init__(
        self,
        shape: list[int],
        num_classes: int | None,
        sparse: bool,
        l2: NonNegativeFloat,
        patch: PositiveInt,
        width: PositiveInt,
        layers: PositiveInt,
        heads: PositiveInt,
    ) -> None:
        super().__init__("vit", shape, sparse, l2)
        rows, columns = self.sides
        self.layers = nn.Sequential(
            nn.ZeroPad2d((0, -columns % patch, 0, -rows % patch)),
            nn.Conv2d(self.colours, width, patch, stride=patch),
            _PlacedPatches(math.ceil(rows / patch) * math.ceil(columns / patch), width),
            blocks(width, layers, heads, is_causal=False),
            nn.LayerNorm(width),
            _MeanOfPatches(),
            nn.Linear(width, num_classes or 1),
        )


class _PlacedPatches(nn.Module):
    """Turns a grid of patches into a sequence, and adds a learnt vector for each place."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.places = nn.Embedding(count, width)
        nn.init.normal_(self.places.weight, std=0.02)

    def forward(self, grid: Tensor) -> Tensor:
        return grid.flatten(2).mT + self.places.weight


class _MeanOfPatches(nn.Module):
    def forward(self, patches: Tensor) -> Tensor:
        return patches.mean(dim=1)
