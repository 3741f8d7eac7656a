"""Lightning modules that train by the paper's methods, under a stock `Trainer` or under `sdlbfgs-train`."""

from sdlbfgs.lightning.mlp import MLP
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.svm import SigmoidSVM

__all__ = ["MLP", "ClosureModule", "SigmoidSVM"]
