"""Defines the interface of an inverse Hessian, which is the H of the step x <- x - alpha H v."""

from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar, scaled
from sdlbfgs.optim.core.engine_state import EnginePart
from sdlbfgs.optim.curvature.pair import Pair


class InverseHessian(EnginePart):
    """The identity matrix, as in SVRG. The quasi-Newton matrices are its subclasses."""

    uses_pairs = False

    def multiply(self, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        """Writes `scale * H vector`. It changes no saved state: the step may yet fail."""
        scaled(vector, scale, out)

    def update(self, pair: Pair) -> Flag:
        """Learns from the step that followed the last `multiply`. Returns whether the pair was damped."""
        return False
