"""Two convolutional networks with BatchNorm and ReLU: a plain one, and a residual one after He et al. (2016)."""

import math
from itertools import pairwise
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.models.images import ImageModel

Channels = Annotated[list[PositiveInt], Field(min_length=1)]  # of each stage, which halves the image's sides


class Cnn(ImageModel):
    """A stack of convolutions, with a linear head on all the pixels that remain."""

    def __init__(
        self, shape: list[int], num_classes: int | None, sparse: bool, l2: NonNegativeFloat, channels: Channels
    ) -> None:
        super().__init__("cnn", shape, sparse, l2)
        stages = [_stage(inputs, outputs, stride=2) for inputs, outputs in pairwise([self.colours, *channels])]
        pixels = math.prod(math.ceil(side / 2 ** len(channels)) for side in self.sides)
        self.layers = nn.Sequential(*stages, nn.Flatten(), nn.Linear(channels[-1] * pixels, num_classes or 1))


class ResNet(ImageModel):
    """A first convolution and then stages of residual blocks, with a linear head on the mean of the pixels."""

    def __init__(
        self,
        shape: list[int],
        num_classes: int | None,
        sparse: bool,
        l2: NonNegativeFloat,
        channels: Channels,
        blocks: PositiveInt,
    ) -> None:
        super().__init__("resnet", shape, sparse, l2)
        layers = [_stage(self.colours, channels[0], stride=2)]
        for number, (inputs, outputs) in enumerate(pairwise([channels[0], *channels])):
            layers.append(ResidualBlock(inputs, outputs, stride=2 if number else 1))
            layers += [ResidualBlock(outputs, outputs, stride=1) for _ in range(blocks - 1)]
        head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels[-1], num_classes or 1)
        self.layers = nn.Sequential(*layers, *head)


class ResidualBlock(nn.Module):
    """Two convolutions, added to their input. That is projected if its shape differs."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(*_normalized(inputs, outputs, 3, stride), nn.ReLU(), *_normalized(outputs, outputs))
        keeps_shape = stride == 1 and inputs == outputs
        self.shortcut = nn.Identity() if keeps_shape else nn.Sequential(*_normalized(inputs, outputs, 1, stride))

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.shortcut(x)).relu()


def _stage(inputs: int, outputs: int, stride: int) -> nn.Module:
    return nn.Sequential(*_normalized(inputs, outputs, 3, stride), nn.ReLU())


def _normalized(inputs: int, outputs: int, side: int = 3, stride: int = 1) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(inputs, outputs, side, stride, padding=side // 2, bias=False), nn.BatchNorm2d(outputs)
