"""The Lightning module that every model builds on: the objective, its gradients, and their count."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice, tee
from typing import Any, Protocol

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from sdlbfgs.data.batches import FIXED_DRAW, Batch, Reader, Request, ResidentExamples, StreamedExamples
from sdlbfgs.data.dataset import Dataset, Examples, sample_rows
from sdlbfgs.data.lazy import LazyExamples, LazyReader
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.lightning.process_group import ProcessGroup

CHUNK_SIZE = 2048  # examples in one forward pass of a full gradient
Observer = Callable[[Batch, float, Any], None]  # of each batch, its loss and its outputs
Closure = Callable[[], float]


class Steps(Protocol):
    """All that the module knows of a method."""

    def advance(self) -> bool:
        """Takes one step, or returns False when the run is over."""


class Problem(LightningModule):
    """The objective is the mean loss + `l2` * the squared norm of all parameters.

    A subclass gives `forward`, and `loss` or `loss_on`. It may replace `add_gradient` with a closed form.
    """

    chunk_size: int | None = None  # in place of CHUNK_SIZE
    needs_autograd = False  # and no closed form, since the method reads the loss's graph

    def __init__(self, l2: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.l2 = l2
        self.arguments: dict[str, Any] = {}  # that it got from the data, and that build it again
        self.ranks = ProcessGroup()
        self._autocast: torch.dtype | None = None
        # Lightning's loop costs as much as a small model's gradient, so one training_step takes many steps.
        self.pause_after_steps = 1
        self.pause_at_fraction = math.inf

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean over the batch, without the regularizer."""
        raise NotImplementedError

    def loss_on(self, batch: Batch) -> tuple[Tensor, Any]:
        """The loss and the outputs."""
        outputs = self(batch.inputs)
        return self.loss(outputs, batch.targets), outputs

    def classify(self, outputs: Tensor) -> Tensor:
        return outputs.argmax(dim=-1)

    def predicted_and_true(self, batch: Batch, outputs: Any) -> tuple[Tensor, Tensor] | None:
        """The classes that an accuracy compares, if there are any."""
        return (self.classify(outputs), batch.targets) if self.dataset.classes else None

    def unused(self) -> list[str]:
        """What the user's model has, and a run does not use."""
        return []

    def add_gradient(self, batch: Batch, weight: float) -> tuple[Tensor, Any]:
        """Adds `weight` times the loss's gradient to each `.grad`. Returns the loss and the outputs."""
        with torch.enable_grad():
            loss, outputs = self.loss_on(batch)
            (loss * weight).backward()
        return loss.detach(), outputs

    def attach(self, dataset: Dataset, meter: Meter, make_steps: Callable[[], Steps]) -> None:
        self.dataset, self.meter, self._make_steps = dataset, meter, make_steps

    def configure_optimizers(self) -> None:
        """Lightning gets no optimizer, since the method decides when and how often each gradient is taken."""
        self.ranks = ProcessGroup(self.trainer.global_rank, self.trainer.world_size)
        self.prepare()
        if self.meter.max_seconds:
            self.meter.first_rate = self._agreed(self._gradients_a_second())
        self.steps = self._make_steps()

    def prepare(self) -> None:
        """Puts the data and the gradient beside the parameters, once those have their device and dtype."""
        self.weights: list[Tensor] = [weight for weight in self.parameters() if weight.requires_grad]
        sizes = [weight.numel() for weight in self.weights]
        self._message = self.weights[0].new_zeros(sum(sizes) + 1)  # the gradient and the loss, for one all-reduce
        self.flat_gradient = self._message[:-1]
        parts = self.flat_gradient.split(sizes)
        self._gradients = [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]
        dataset, most = self.dataset, self.dataset.evaluation_size or math.inf
        self._chunk = min(filter(None, (CHUNK_SIZE, self.chunk_size, dataset.chunk_size)))
        self.train_examples = self.reader(dataset.train)
        self.evaluated = {
            name: self.reader(part.at(sample_rows(part.size, int(most)))) if part.size > most else self.reader(part)
            for name, part in dataset.parts.items()
            if name != "train" or part.size > most
        }
        self.evaluated.setdefault("train", self.train_examples)

    def reader(self, examples: Examples | LazyExamples) -> Reader:
        placement = self.flat_gradient.dtype, self.flat_gradient.device
        if isinstance(examples, LazyExamples):
            return LazyReader(examples, *placement)
        if self.dataset.stream:
            return StreamedExamples(examples, self.dataset.stream, *placement)
        return ResidentExamples(examples, *placement)

    def training_step(self, _: object) -> None:
        self._clock, device = time.perf_counter(), self.device.type
        # Mixed precision is for the model alone, and would ruin the optimizer's algebra.
        self._autocast = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None
        try:
            with torch.autocast(device, enabled=False):
                self._take_steps()
        finally:
            self._autocast = None
            if not self.meter.max_seconds:
                self._read_clock()

    def _read_clock(self) -> None:
        began, self._clock = self._clock, time.perf_counter()
        self.meter.seconds += self._clock - began

    def _agreed(self, value: float) -> float:
        """The first rank's. What decides a step must be the same on all."""
        return self.ranks.gather(value)[0]

    def _gradients_a_second(self) -> float:
        """A first guess, for methods that plan by their budget."""
        count = min(len(self.train_examples), 100)
        batches, times = list(self._share(self.train_examples, slice(0, count), FIXED_DRAW)), []
        with self.evaluating():
            for _ in range(3):
                began = time.perf_counter()
                self.objective(batches, count)
                times.append(time.perf_counter() - began)
        return count / min(times)

    def _take_steps(self) -> None:
        for _ in range(self.pause_after_steps):
            self.meter.timed_sfo = self.meter.sfo
            goes_on = self.steps.advance()
            if self.meter.max_seconds:
                self._read_clock()
                self.meter.seconds = self._agreed(self.meter.seconds)
            if not goes_on:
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

    def closures(self, batches: Iterable[tuple[int, Tensor]]) -> Iterator[Closure]:
        """One for each draw and its indices. A batch is read once, however often its closure is called."""
        ahead, now = tee((draw, indices, self.ranks.spans(len(indices), CHUNK_SIZE)) for draw, indices in batches)
        read = self.train_examples.read(Request(rows[span], draw) for draw, rows, spans in ahead for span in spans)
        for _, indices, spans in now:
            yield self._closure_on(list(islice(read, len(spans))), len(indices))

    def batch_closure(self, indices: Tensor, draw: int = 0) -> Closure:
        """For a batch that is not known ahead, and may be large."""
        return self._closure_on(list(self._share(self.train_examples, indices, draw)), len(indices))

    def _closure_on(self, batches: list[Batch], count: int) -> Closure:
        def closure() -> float:
            self.meter.sfo += count
            return self.objective(batches, count)

        return closure

    def full_closure(self, draw: int = FIXED_DRAW) -> float:
        self.meter.sfo += len(self.train_examples)
        return self.objective(self.chunks(self.train_examples, draw), len(self.train_examples))

    def set_gradient(self, gradient: Tensor) -> None:
        self.flat_gradient.copy_(gradient)
        for weight, part in zip(self.weights, self._gradients, strict=True):
            weight.grad = part

    def chunks(self, examples: Reader, draw: int = FIXED_DRAW) -> Iterator[Batch]:
        """This process's share of all the examples."""
        return self._share(examples, slice(0, len(examples)), draw)

    def _share(self, examples: Reader, rows: Tensor | slice, draw: int) -> Iterator[Batch]:
        spans = self.ranks.spans(rows.stop if isinstance(rows, slice) else len(rows), self._chunk)
        return examples.read([Request(span if isinstance(rows, slice) else rows[span], draw) for span in spans])

    @torch.no_grad()
    def objective(self, batches: Iterable[Batch], count: int, observe: Observer | None = None) -> float:
        """Returns the objective on `count` examples, and leaves its gradient.

        Each example has the weight 1 / count on whichever rank it lies, so the sum over ranks is exact.
        """
        l2, value = self.l2 / self.ranks.size, 0.0
        for weight, gradient in zip(self.weights, self._gradients, strict=True):
            weight.grad = torch.mul(weight, 2 * l2, out=gradient) if l2 else gradient
        if l2:
            value = torch.dot(self.flat_gradient, self.flat_gradient).item() / (4 * l2)
        else:
            self.flat_gradient.zero_()
        add_gradient = partial(Problem.add_gradient, self) if self.needs_autograd else self.add_gradient
        for batch in batches:
            share = batch.size / count
            if self._autocast:
                with torch.autocast(self.device.type, self._autocast, cache_enabled=False):
                    loss, outputs = add_gradient(batch, share)
            else:
                loss, outputs = add_gradient(batch, share)
            value += share * (mean := loss.item())
            if observe:
                observe(batch, mean, outputs)
        if self.ranks.size > 1:
            self._message[-1] = value
            value = self.ranks.add_up(self._message)[-1].item()
        return value
