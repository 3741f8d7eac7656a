"""Applies the self-scaled Broyden update (Al-Baali 1998) to a factor J of the inverse Hessian H = J J'.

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
LEAST_SCALING = 0.5  # a bound on tau and sigma that is not in the papers. Without it, H can run wild on a stiff loss.


def scalings(a: float, b: float, size: int) -> tuple[float, float]:
    """Returns tau and sigma = 1 + theta a, where b = s'H^-1 s / s'y. BFGS has both at 1."""
    if size == 1 or a < PARALLEL:
        return 1.0, 1.0
    c = math.sqrt(a / (1 + a))
    rho_minus = min(1.0, 1 / (b * (1 + c)))
    rho_plus = min(1.0, 1 / b)
    theta_minus = (max(rho_minus, LEAST_SCALING) - 1) / a
    theta_plus = 1 / rho_minus
    theta = max(theta_minus, min(theta_plus, (1 - b) / b))
    sigma = 1 + theta * a
    q = sigma ** (1 / (1 - size))
    tau = min(rho_plus * q, sigma) if theta <= 0 else rho_plus * min(q, 1 / theta)
    return max(tau, LEAST_SCALING), sigma


def update_(factor: Tensor, s: Tensor, y: Tensor, size: int) -> float:
    """Updates the factor from s^ and y^, whose product is positive. Returns tau."""
    length = norm(s)
    e1 = s / length
    along = dot(e1, y)
    rest_of_y = torch.add(y, e1, alpha=-along)
    rest_of_y.add_(e1, alpha=-dot(e1, rest_of_y))  # a second pass takes out what rounding left
    across = norm(rest_of_y)
    e2 = rest_of_y.div_(across or 1)
    root_a = across / along
    b = length / along
    tau, sigma = scalings(root_a * root_a, b, size)
    plane = torch.stack((e1, e2))
    outside_scale = tau**-0.5
    z_scale = (tau * sigma) ** -0.5
    change = factor.new_tensor([[math.sqrt(b) - outside_scale, -root_a * z_scale], [0, z_scale - outside_scale]])
    factor.addmm_(factor @ plane.T, change @ plane, beta=outside_scale)
    return tau
