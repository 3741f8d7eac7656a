"""Builds `model=svm`, `model=mlp` and `model=auto`. Each function takes the data's sizes and its config's keys."""

from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.mlp import MLP, Activation
from sdlbfgs.lightning.svm import SigmoidSVM


def svm(num_features: int, num_classes: int | None, l2: NonNegativeFloat, bias: bool) -> SigmoidSVM:
    if num_classes != 2:
        raise UserError(f"model=svm needs two classes, and this data has {num_classes or 'none'}. Use model=mlp.")
    return SigmoidSVM(num_features, l2, bias)


def mlp(
    num_features: int,
    num_classes: int | None,
    sparse: bool,
    l2: NonNegativeFloat,
    hidden: list[PositiveInt],
    activation: Activation,
) -> MLP:
    return MLP(num_features, num_classes, hidden, activation, l2, sparse=sparse)


def svm_or_mlp(
    num_features: int,
    num_classes: int | None,
    sparse: bool,
    l2: NonNegativeFloat,
    hidden: list[PositiveInt],
    activation: Activation,
    choose: bool = True,
    chosen: dict[str, Any] | None = None,
) -> SigmoidSVM | MLP:
    """Returns the default model for the user's data.

    In a regression with `choose` set, the run passes the keys that it has `chosen`, which replace the config's.
    """
    if num_classes == 2:
        return SigmoidSVM(num_features, l2, bias=True)
    keys: dict[str, Any] = chosen or {"l2": l2, "hidden": hidden, "activation": activation}
    return mlp(num_features, num_classes, sparse, **keys)
