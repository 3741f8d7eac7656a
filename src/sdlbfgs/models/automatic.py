"""The default model for the user's own data."""

from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from sdlbfgs.models.base import Problem
from sdlbfgs.models.mlp import Activation, Mlp
from sdlbfgs.models.svm import SigmoidSvm

DEFAULT_L2 = 1e-4  # of conf/model/auto.yaml. In a regression it gives way to one that is chosen.


def svm_or_mlp(
    num_features: int,
    num_classes: int | None,
    sparse: bool,
    l2: NonNegativeFloat,
    hidden: list[PositiveInt],
    activation: Activation,
    chosen: dict[str, Any] | None = None,
) -> Problem:
    if num_classes == 2:
        return SigmoidSvm(num_features, num_classes, l2, bias=True)
    keys: dict[str, Any] = chosen or {"l2": l2, "hidden": hidden, "activation": activation}
    return Mlp(num_features, num_classes, sparse, **keys)
