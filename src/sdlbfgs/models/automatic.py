"""The default model for the user's own data."""

from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from sdlbfgs.models.base import Problem
from sdlbfgs.lightning.mlp import Activation, Mlp
from sdlbfgs.lightning.svm import SigmoidSvm


def svm_or_mlp(
    num_features: int,
    num_classes: int | None,
    sparse: bool,
    l2: NonNegativeFloat,
    hidden: list[PositiveInt],
    activation: Activation,
    choose: bool = True,
    chosen: dict[str, Any] | None = None,
) -> Problem:
    """In a regression, the run fills in `chosen` if `choose` is set and `l2` is the default."""
    if num_classes == 2:
        return SigmoidSvm(num_features, num_classes, l2, bias=True)
    keys: dict[str, Any] = chosen or {"l2": l2, "hidden": hidden, "activation": activation}
    return Mlp(num_features, num_classes, sparse, **keys)
