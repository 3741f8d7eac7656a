"""An optimizer of your own. From the repository's root:

sdlbfgs-train --config-dir examples/own_optimizer optimizer=signum
"""

import torch


class Signum(torch.optim.Optimizer):
    """Steps along the sign of the momentum (Bernstein et al. 2018)."""

    def __init__(self, params, lr=0.01, beta=0.9):
        super().__init__(params, {"lr": lr, "beta": beta})

    @torch.no_grad()
    def step(self, closure=None):
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - group["beta"])
                weight.sub_(momentum.sign(), alpha=group["lr"])
        return loss
