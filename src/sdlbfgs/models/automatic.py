"""The default model for the user's own data."""

from pydantic import NonNegativeFloat, PositiveInt

from sdlbfgs.models.base import Problem
from sdlbfgs.models.mlp import Activation, Mlp
from sdlbfgs.models.svm import SigmoidSvm


def svm_or_mlp(
    num_features: int,
    num_classes: int | None,
    sparse: bool,
    l2: NonNegativeFloat,
    hidden: list[PositiveInt],
    activation: Activation,
) -> Problem:
    if num_classes == 2:
        return SigmoidSvm(num_features, num_classes, l2, bias=True)
    return Mlp(num_features, num_classes, sparse, l2, hidden, activation)
