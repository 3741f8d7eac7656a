"""The base of the models that take images, each of which comes as one row."""

import math

from torch import Tensor, nn

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.supervised import SupervisedModule

MOST_COLOURS = 4


class ImageModel(SupervisedModule):
    """A model whose `layers` take images with their colours first. A subclass builds them."""

    chunk_size = 256  # more would leave the processor's cache
    layers: nn.Module

    def __init__(self, name: str, shape: list[int], sparse: bool, l2: float) -> None:
        super().__init__(l2=l2)
        self._shape = _image_shape(shape)
        if sparse or not self._shape:
            found = "sparse rows" if sparse else f"of shape {shape}"
            raise UserError(
                f"model={name} needs images, and these examples are {found}. "
                "Give an array of images, as in an IDX or .npz file, or use model=mlp."
            )
        self._colours_last = self._shape[0] > MOST_COLOURS >= self._shape[2]
        if self._colours_last:
            *self.sides, self.colours = self._shape
        else:
            self.colours, *self.sides = self._shape

    def forward(self, rows: Tensor) -> Tensor:
        images = rows.reshape(-1, *self._shape)
        return self.layers(images.permute(0, 3, 1, 2) if self._colours_last else images)

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if targets.is_floating_point():
            return nn.functional.mse_loss(outputs.flatten().to(targets.dtype), targets)
        return nn.functional.cross_entropy(outputs, targets)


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
