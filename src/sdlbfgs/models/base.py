"""The Lightning module that every model builds on: the objective, its gradients, and their count."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from sdlbfgs.data.batches import Batch, ResidentExamples
from sdlbfgs.data.dataset import Dataset
from sdlbfgs.models.meter import Meter
from sdlbfgs.models.team import Team

CHUNK_SIZE = 2048  # examples in one forward pass of a full gradient
Observer = Callable[[Tensor, Tensor], None]  # of each batch's outputs and targets


class Steps(Protocol):
    """All that the module knows of a method."""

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
        self.arguments: dict[str, Any] = {}  # that it got from the data, and that build it again
        self.team = Team()
        self._autocast: torch.dtype | None = None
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

    def configure_optimizers(self) -> None:
        """Lightning gets no optimizer, since the method decides when and how often each gradient is taken."""
        self.team = Team(self.trainer.global_rank, self.trainer.world_size)
        self.prepare()
        self.steps = self._make_steps()

    def prepare(self) -> None:
        """Puts the data and the gradient beside the parameters, once those have their device and dtype."""
        self.weights: list[Tensor] = [weight for weight in self.parameters() if weight.requires_grad]
        sizes = [weight.numel() for weight in self.weights]
        self._message = self.weights[0].new_zeros(sum(sizes) + 1)  # the gradient and the loss, for one all-reduce
        self.flat_gradient = self._message[:-1]
        parts = self.flat_gradient.split(sizes)
        self._gradients = [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]
        self._placement = self.flat_gradient.dtype, self.flat_gradient.device
        self.train_examples = ResidentExamples(self.dataset.train, *self._placement)
        self.test_examples = ResidentExamples(self.dataset.test, *self._placement)
        self._streamed = -1, self.train_examples

    def training_step(self, _: object) -> None:
        began, device = time.perf_counter(), self.device.type
        # Mixed precision is for the model alone, and would ruin the optimizer's algebra.
        self._autocast = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None
        try:
            with torch.autocast(device, enabled=False):
                self._take_steps()
        finally:
            self._autocast = None
            self.meter.seconds += time.perf_counter() - began

    def _take_steps(self) -> None:
        for _ in range(self.pause_after_steps):
            if not self.steps.advance():
                self.trainer.should_stop = True
                return
            self.meter.step += 1
            if self.meter.fraction() >= self.pause_at_fraction:
                return

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, with no random number taken from training."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            with torch.random.fork_rng(devices=[self.device] * (self.device.type == "cuda")):
                yield
        finally:
            for module, training in modes:
                module.training = training

    def batch_closure(self, indices: Tensor, current_pass: int = 0) -> Callable[[], float]:
        """The closure on some training examples. They are sliced once, however often it is called."""
        examples, count = self._examples_of(current_pass), len(indices)
        batches = [examples.take(indices[span]) for span in self.team.spans(count, CHUNK_SIZE)]

        def closure() -> float:
            self.meter.sfo += count
            return self.objective(batches, count)

        return closure

    def full_closure(self) -> float:
        self.meter.sfo += len(self.train_examples)
        return self.objective(self.chunks(self.train_examples), len(self.train_examples))

    def set_gradient(self, gradient: Tensor) -> None:
        self.flat_gradient.copy_(gradient)
        for weight, part in zip(self.weights, self._gradients, strict=True):
            weight.grad = part

    def chunks(self, examples: ResidentExamples) -> Iterator[Batch]:
        """This process's share of all the examples."""
        return map(examples.take, self.team.spans(len(examples), CHUNK_SIZE))

    @torch.no_grad()
    def objective(self, batches: Iterable[Batch], count: int, observe: Observer | None = None) -> float:
        """Returns the objective on `count` examples, and leaves its gradient.

        Each example has the weight 1 / count on whichever rank it lies, so the sum over ranks is exact.
        """
        l2, value = self.l2 / self.team.size, 0.0
        for weight, gradient in zip(self.weights, self._gradients, strict=True):
            weight.grad = torch.mul(weight, 2 * l2, out=gradient)
        if l2:
            value = torch.dot(self.flat_gradient, self.flat_gradient).item() / (4 * l2)
        for batch in batches:
            share = len(batch.targets) / count
            if self._autocast:
                with torch.autocast(self.device.type, self._autocast, cache_enabled=False):
                    loss, outputs = self.add_gradient(batch, share)
            else:
                loss, outputs = self.add_gradient(batch, share)
            value += share * loss.item()
            if observe:
                observe(outputs, batch.targets)
        if self.team.size > 1:
            self._message[-1] = value
            value = self.team.add_up(self._message)[-1].item()
        return value

    def _examples_of(self, current_pass: int) -> ResidentExamples:
        if self.dataset.stream and self._streamed[0] != current_pass:
            self._streamed = current_pass, ResidentExamples(self.dataset.stream(current_pass), *self._placement)
        return self._streamed[1]
