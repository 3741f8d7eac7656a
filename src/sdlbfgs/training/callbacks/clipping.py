"""Applies `trainer.gradient_clip_val`, under automatic or manual optimization."""

import math
from typing import Any

import torch
from pytorch_lightning import Callback

from sdlbfgs.lightning.objective import Loss
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.training.loop.course import Course

_NORM_EPSILON = 1e-6  # torch adds this to a norm before it divides by it


class Clipping(Callback):
    """Clips each gradient of a step.

    The paper's methods measure curvature by the difference of two gradients. So by norm, their later calls are scaled
    by the same factor as the step's first.
    """

    may_be_replayed = True  # as part of a CUDA graph, since it reads nothing from the device

    def __init__(self, course: Course, limit: float, algorithm: str) -> None:
        self._course = course
        self._limit = limit
        self._algorithm = algorithm
        self._factor = torch.ones(())  # by which the step's first gradient was scaled

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        def clip_snapshot(value: Loss) -> None:
            if value is not None:
                self._clip(trainer, trainer.optimizers[0], self._limit)

        self._course.objective.after_snapshot = clip_snapshot

    def on_before_optimizer_step(self, trainer: Any, module: Any, optimizer: Any) -> None:
        limit = self._limit_for_this_call(optimizer)
        if module.automatic_optimization:
            trainer.gradient_clip_val = limit  # Lightning hands this to `configure_gradient_clipping` next
            trainer.gradient_clip_algorithm = self._algorithm
        elif limit and limit < math.inf:
            self._clip(trainer, optimizer, limit)

    def _limit_for_this_call(self, optimizer: Any) -> float | None:
        """Returns the limit for the present gradient, or None if that is not to be clipped."""
        gradients = [weight.grad for weight in self._course.objective.weights if weight.grad is not None]
        if self._course.method.searches or not gradients:
            return None
        if self._algorithm == "value" or not isinstance(optimizer, EngineOptimizer):
            return self._limit
        if self._course.objective.calls > 1:
            torch._foreach_mul_(gradients, self._factor)
            return math.inf
        norm = torch.nn.utils.get_total_norm(gradients) + _NORM_EPSILON
        self._factor = (self._limit / norm).clamp(max=1.0)
        return self._limit

    def _clip(self, trainer: Any, optimizer: Any, limit: float) -> None:
        trainer.precision_plugin.clip_gradients(optimizer, limit, self._algorithm)
