"""A small convolutional network. Each stage halves the image's sides, and has BatchNorm and ReLU."""

import math
from itertools import pairwise
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.supervised import SupervisedModule

MOST_COLOURS = 4


class Cnn(SupervisedModule):
    """A convolutional network for images, with a linear head."""

    chunk_size = 256  # more would leave the processor's cache

    def __init__(
        self,
        shape: list[int],
        num_classes: int | None,
        sparse: bool,
        l2: NonNegativeFloat,
        channels: Annotated[list[PositiveInt], Field(min_length=1)],
    ) -> None:
        super().__init__(l2=l2)
        self._shape = _image_shape(shape)
        if sparse or not self._shape:
            found = "sparse rows" if sparse else f"of shape {shape}"
            raise UserError(
                f"model=cnn needs images, and these examples are {found}. "
                "Give an array of images, as in an IDX or .npz file, or use model=mlp."
            )
        self._colours_last = self._shape[0] > MOST_COLOURS >= self._shape[2]
        if self._colours_last:
            *sides, colours = self._shape
        else:
            colours, *sides = self._shape
        stages = [_stage(inputs, outputs) for inputs, outputs in pairwise([colours, *channels])]
        pixels = math.prod(math.ceil(side / 2 ** len(channels)) for side in sides)
        self.layers = nn.Sequential(*stages, nn.Flatten(), nn.Linear(channels[-1] * pixels, num_classes or 1))

    def forward(self, rows: Tensor) -> Tensor:
        images = rows.reshape(-1, *self._shape)
        return self.layers(images.permute(0, 3, 1, 2) if self._colours_last else images)

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if targets.is_floating_point():
            return nn.functional.mse_loss(outputs.flatten().to(targets.dtype), targets)
        return nn.functional.cross_entropy(outputs, targets)


def _stage(inputs: int, outputs: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel_size=3, stride=2, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())


def _image_shape(shape: list[int]) -> list[int]:
    """Returns the three sides of an example as an image, or an empty list if it is no image.

    A row is an image if its length is a square, as MNIST's is.
    """
    if len(shape) == 1:
        side = math.isqrt(shape[0])
        return [1, side, side] if side >= 4 and side**2 == shape[0] else []
    if len(shape) == 2:
        return [1, *shape]
    return shape if len(shape) == 3 else []
