"""Optimizers for the ordinary loop. The peers get a warm-up over 5% of the steps, and then a linear decay."""

from collections.abc import Callable
from unittest.mock import patch

import torch
from loop_problems import Loop
from torch.optim import AdamW, Muon, Optimizer
from torch.optim.lr_scheduler import LambdaLR

import sdlbfgs

Step = Callable[[], None]


def scheduled(steps: int, *optimizers: Optimizer) -> Step:
    warm_up = steps // 20
    schedulers = [
        LambdaLR(each, lambda k: min((k + 1) / warm_up, (steps - k) / (steps - warm_up))) for each in optimizers
    ]

    def step() -> None:
        for part in (*optimizers, *schedulers):
            part.step()

    return step


def autosoap(loop: Loop) -> Step:
    return sdlbfgs.AutoSOAP(loop.model.parameters(), total_steps=loop.steps).step


def adamw(loop: Loop, lr: float) -> Step:
    return scheduled(loop.steps, AdamW(loop.model.parameters(), lr, fused=True))


def soap(loop: Loop, lr: float) -> Step:
    from pytorch_optimizer import SOAP

    return scheduled(loop.steps, SOAP(loop.model.parameters(), lr))


def muon(loop: Loop, lr: float) -> Step:
    """Muon takes matrices only, so a kernel goes in as one. AdamW has the other parameters, at the same step."""
    matrices = [weight.detach().view(len(weight), -1) for weight in loop.hidden]
    others = [weight for weight in loop.model.parameters() if not any(weight is each for each in loop.hidden)]
    optimizers = Muon(matrices, lr, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"), AdamW(others, lr, fused=True)
    both = scheduled(loop.steps, *optimizers)

    def step() -> None:
        for matrix, weight in zip(matrices, loop.hidden, strict=True):
            matrix.grad = weight.grad.reshape_as(matrix)
        # Its orthogonalization is in bfloat16, which a processor without that type does a hundred times slower.
        with patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone):
            both()

    return step


def prodigy(loop: Loop) -> Step:
    from pytorch_optimizer import Prodigy

    return scheduled(loop.steps, Prodigy(loop.model.parameters(), safeguard_warmup=True))


CONTENDERS = {
    "autosoap": ("AutoSOAP", autosoap),
    "adamw": ("AdamW, tuned", adamw),
    "soap": ("SOAP, tuned", soap),
    "muon": ("Muon, tuned", muon),
    "prodigy": ("Prodigy", prodigy),
}
