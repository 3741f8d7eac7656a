"""The Lightning module that every model builds on: the objective, its gradients, and their count."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from sdlbfgs.data.batches import Batch, ResidentExamples
from sdlbfgs.data.dataset import Dataset
from sdlbfgs.models.meter import Meter

CHUNK_SIZE = 2048  # examples in one forward pass of a full gradient


class Steps(Protocol):
    """All that the module knows of a method."""

    optimizer: torch.optim.Optimizer

    def advance(self) -> bool:
        """Takes one step, or returns False when the run is over."""


class Problem(LightningModule):
    """The objective is the mean loss + `l2` * the squared norm of all parameters.

    A subclass gives `forward` and `loss`, and may replace `add_gradient` with a closed form.
    """

    def __init__(self, l2: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.l2 = l2
        # Lightning's loop costs as much as a small model's gradient, so one training_step takes many steps.
        self.pause_after_steps = 1
        self.pause_at_fraction = math.inf

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean over the batch, without the regularizer."""
        raise NotImplementedError

    def classify(self, outputs: Tensor) -> Tensor:
        return outputs.argmax(dim=1)

    def add_gradient(self, batch: Batch, weight: float) -> tuple[Tensor, Tensor]:
        """Adds `weight` times the loss's gradient to each `.grad`. Returns the loss and the outputs."""
        with torch.enable_grad():
            outputs = self(batch.inputs)
            loss = self.loss(outputs, batch.targets)
            (loss * weight).backward()
        return loss.detach(), outputs.detach()

    def attach(self, dataset: Dataset, meter: Meter, make_steps: Callable[[], Steps]) -> None:
        self.dataset, self.meter, self._make_steps = dataset, meter, make_steps

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.prepare()
        self.steps = self._make_steps()
        return self.steps.optimizer

    def prepare(self) -> None:
        """Puts the data and the gradient beside the parameters, once those have their device and dtype."""
        self.weights: list[Tensor] = [weight for weight in self.parameters() if weight.requires_grad]
        sizes = [weight.numel() for weight in self.weights]
        self.flat_gradient = self.weights[0].new_zeros(sum(sizes))
        parts = self.flat_gradient.split(sizes)
        self._gradients = [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]
        self._placement = self.flat_gradient.dtype, self.flat_gradient.device
        self.train_examples = ResidentExamples(self.dataset.train, *self._placement)
        self.test_examples = ResidentExamples(self.dataset.test, *self._placement)
        self._streamed = -1, self.train_examples

    def training_step(self, _: object) -> None:
        began = time.perf_counter()
        try:
            for _ in range(self.pause_after_steps):
                if not self.steps.advance():
                    self.trainer.should_stop = True
                    break
                self.meter.step += 1
                if self.meter.fraction() >= self.pause_at_fraction:
                    break
        finally:
            self.meter.seconds += time.perf_counter() - began

    def batch_closure(self, indices: Tensor, current_pass: int = 0) -> Callable[[], float]:
        """The closure on some training examples. They are sliced once, however often it is called."""
        batch = self._examples_of(current_pass).take(indices)

        def closure() -> float:
            self.meter.sfo += len(indices)
            return self.objective(iter([batch]), len(indices))

        return closure

    def full_closure(self) -> float:
        self.meter.sfo += len(self.train_examples)
        return self.objective(self.chunks(self.train_examples), len(self.train_examples))

    def chunks(self, examples: ResidentExamples) -> Iterator[Batch]:
        for start in range(0, len(examples), CHUNK_SIZE):
            yield examples.take(slice(start, min(start + CHUNK_SIZE, len(examples))))

    @torch.no_grad()
    def objective(
        self, batches: Iterator[Batch], count: int, observe: Callable[[Tensor, Tensor], None] | None = None
    ) -> float:
        """Returns the objective on `count` examples, and leaves its gradient. `observe` sees outputs and targets."""
        value = 0.0
        for weight, gradient in zip(self.weights, self._gradients, strict=True):
            weight.grad = torch.mul(weight, 2 * self.l2, out=gradient)
        if self.l2:
            value = torch.dot(self.flat_gradient, self.flat_gradient).item() / (4 * self.l2)
        for batch in batches:
            share = len(batch.targets) / count
            loss, outputs = self.add_gradient(batch, share)
            value += share * loss.item()
            if observe:
                observe(outputs, batch.targets)
        return value

    def _examples_of(self, current_pass: int) -> ResidentExamples:
        if self.dataset.stream and self._streamed[0] != current_pass:
            self._streamed = current_pass, ResidentExamples(self.dataset.stream(current_pass), *self._placement)
        return self._streamed[1]
