"""The self-scaled Broyden update (Al-Baali 1998), on a factor J of the inverse Hessian H = J J'.

Seen through J, with s^ = J^-1 s and y^ = J'y, the old matrix is the identity. Let e1 lie along s^, and e2 along the
rest of y^, so that y^ is a multiple of e1 + sqrt(a) e2. The new inverse Hessian is then

    s^ s^' / s'y  +  z z' / (tau sigma)  +  (I - e1 e1' - e2 e2') / tau,        z = e2 - sqrt(a) e1,

which is a sum of squares. So rounding cannot make H indefinite, and J spans twice the orders of magnitude that H could.
"""

import math

import torch
from torch import Tensor

from sdlbfgs.optim.core.scalars import dot, norm

PARALLEL = 1e-16  # an `a` below it means that y^ lies along s^

LEAST_SCALING = 0.5  # of tau and sigma. Not in the papers; without it, H can run wild on a stiff loss.


def scalings(a: float, b: float, size: int) -> tuple[float, float]:
    """tau and sigma = 1 + theta a, where b = s'H^-1 s / s'y. BFGS has both at 1."""
    if size == 1 or a < PARALLEL:
        return 1.0, 1.0
    c = math.sqrt(a / (1 + a))
    rho_minus, rho_plus = min(1.0, 1 / (b * (1 + c))), min(1.0, 1 / b)
    theta = max((max(rho_minus, LEAST_SCALING) - 1) / a, min(1 / rho_minus, (1 - b) / b))
    sigma = 1 + theta * a
    q = sigma ** (1 / (1 - size))
    tau = min(rho_plus * q, sigma) if theta <= 0 else rho_plus * min(q, 1 / theta)
    return max(tau, LEAST_SCALING), sigma


def update_(factor: Tensor, s: Tensor, y: Tensor, size: int) -> float:
    """Updates the factor from s^ and y^, whose product is positive. Returns tau."""
    length = norm(s)
    first = s / length
    along = dot(first, y)
    second = torch.add(y, first, alpha=-along)
    second.add_(first, alpha=-dot(first, second))
    across = norm(second)
    slant, b = across / along, length / along
    tau, sigma = scalings(slant * slant, b, size)
    plane = torch.stack((first, second.div_(across or 1)))
    rest, of_z = tau**-0.5, (tau * sigma) ** -0.5
    change = factor.new_tensor([[math.sqrt(b) - rest, -slant * of_z], [0, of_z - rest]])
    factor.addmm_(factor @ plane.T, change @ plane, beta=rest)
    return tau
