"""The controller as one call."""

import math
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import torch
from torch import Tensor

from sdlbfgs.optim.auto.controller import SPENT, Controller
from sdlbfgs.optim.auto.quasi_newton import BATCH_PER_ROOT
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.oracle import Closure
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.core.shards import is_sharded
from sdlbfgs.optim.core.side_effects import outside_autograd
from sdlbfgs.optim.full_batch.convergence import CONVERGED, STATIONARY

STOPPED = "The callback asked to stop."
CHUNK_SIZE = 1024  # examples in one call of the loss, unless a batch is larger


@dataclass(frozen=True)
class Progress:
    """One entry of the history: a check of the objective, or the mean of the batches since the entry before."""

    sfo: int
    seconds: float
    objective: float
    gradient_norm: float  # NaN in a mean of batches
    method: str  # of the steps before it: "start", "first-order", "quasi-Newton" or "full-batch"


@dataclass(frozen=True)
class Result:
    """What `minimize` returns.

    Attributes:
        objective: The mean loss at the answer.
        gradient_norm: The norm of its gradient there.
        exact: False if a budget under 5 passes left only a sample to measure those two on.
        sfo: The per-example gradients that it spent.
        reason: Why it stopped, in a sentence for people. A program should read `status`.
        history: About one entry for each pass.

    Example:
        >>> x = torch.ones(1, requires_grad=True)
        >>> minimize(lambda _: x @ x, [x], num_examples=1, callback=lambda entry: True).status
        'callback'
    """

    objective: float
    gradient_norm: float
    exact: bool
    sfo: int
    reason: str
    history: list[Progress]

    @property
    def status(self) -> Literal["converged", "budget", "callback", "stalled"]:
        """Why it stopped, in one word that stays the same in later releases."""
        if self.reason in (CONVERGED, STATIONARY):
            return "converged"
        return "budget" if self.reason == SPENT else "callback" if self.reason == STOPPED else "stalled"


def minimize(
    loss: Callable[[Tensor], Tensor],
    params: Iterable[Tensor],
    num_examples: int,
    passes: float = 30,
    seed: int = 0,
    *,
    callback: Callable[[Progress], bool | None] | None = None,
    progress: bool = False,
) -> Result:
    """Minimizes a mean loss over examples, with nothing to tune. The parameters end at the answer.

    Args:
        loss: Takes a CPU tensor of indices, and returns the mean loss on those examples, regularizer included.
            It calls no `backward`.
        params: The tensors to fit. Those that do not require a gradient stay as they are.
        num_examples: Indices run from 0 to this number less one.
        passes: The budget. `loss` is called on at most `passes * num_examples` examples in all.
        seed: Of the batches.
        callback: Gets each new entry of the history, about once a pass. If it returns True, the run ends early.
        progress: Draws a progress bar on stderr.

    Returns:
        The objective at the answer, what it cost, and why the run stopped.

    Example:
        >>> x, w = torch.linspace(-1, 1, 100), torch.zeros(2, requires_grad=True)
        >>> result = minimize(lambda i: (w[0] * x[i] + w[1] - (3 * x[i] + 1)).square().mean(), [w], num_examples=100)
        >>> [round(value, 3) for value in w.tolist()], result.sfo <= 30 * 100
        ([3.0, 1.0], True)
    """
    weights = _trainable(params)
    if any(map(is_sharded, weights)):
        raise ValueError("minimize runs in one process, and these parameters are sharded. Use AutoSOAP or SSBroyden.")
    _check_arguments(loss, num_examples, passes, seed)
    began, history = time.perf_counter(), []
    with torch.inference_mode(False), outside_autograd(loss, weights[0].device) as loss:
        problem = _CountedLoss(loss, weights, int(num_examples), int(round(passes * num_examples, 6)))
        controller = Controller(weights, problem, int(seed))

        def best() -> tuple[float, float]:
            return controller.workspace.best.objective, norm(controller.workspace.best.gradient.flat)

        def report(method: str) -> bool:
            mean = problem.take_mean()
            measures = (mean, math.nan) if controller.in_round else best()
            history.append(Progress(problem.sfo, time.perf_counter() - began, *measures, method))
            if progress:
                _draw_bar(history[-1], problem.budget)
            with torch.enable_grad():  # a physics-informed residual needs it
                return bool(callback and callback(history[-1]))

        try:
            controller.start()
            stopped, method = report("start"), controller.kind.name
            while not stopped and controller.advance():
                long_since = method == "first-order" and problem.sfo - history[-1].sfo >= num_examples
                if long_since or not controller.in_round:
                    stopped, method = report(method), controller.kind.name
            if controller.in_round:
                controller.end_round()
                report(method)
        except NonFiniteError:
            raise ValueError("The loss or its gradient is not finite at the start. Check the data for NaN.") from None
        except BaseException:
            controller.abandon()
            raise
        finally:
            problem.clear_gradients()
            if progress:
                print(file=sys.stderr)
        reason = STOPPED if stopped else controller.stop_reason
        return Result(*best(), controller.workspace.checks_are_exact, problem.sfo, reason, history)


class _CountedLoss:
    """The user's loss as a finite sum, which counts the examples that it is called on."""

    may_back_off = True

    def __init__(self, loss: Callable[[Tensor], Tensor], weights: list[Tensor], size: int, budget: int) -> None:
        self.size, self.budget, self.sfo = size, budget, 0
        self._loss, self._weights = loss, weights
        self._chunk_size = max(CHUNK_SIZE, math.ceil(BATCH_PER_ROOT * math.sqrt(size)))
        # Shuffled, since BatchNorm would see one class at a time in the chunks of a sorted set.
        self._all = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")
        self._total, self._count = 0.0, 0

    def sfo_left(self) -> float:
        return self.budget - self.sfo

    def steps_left(self) -> float:
        return math.inf

    def closure(self, indices: Tensor | None) -> Closure:
        return lambda: self._mean(self._all if indices is None else indices)

    def take_mean(self) -> float:
        mean = self._total / max(self._count, 1)
        self._total, self._count = 0.0, 0
        return mean

    def clear_gradients(self) -> None:
        for weight in self._weights:
            weight.grad = None

    def _mean(self, indices: Tensor) -> float:
        self.clear_gradients()
        mean = 0.0
        for chunk in indices.tensor_split(math.ceil(len(indices) / self._chunk_size)):
            self.sfo += len(chunk)
            value, share = self._loss(chunk.clone()), len(chunk) / len(indices)
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
                raise ValueError(
                    "loss(indices) must return the mean loss as a tensor of one number that depends on the "
                    "parameters. Call neither .item() nor .detach() on it."
                )
            try:
                value.backward(torch.full_like(value, share), inputs=self._weights)
            except RuntimeError as error:
                error.add_note("minimize calls backward itself, so loss(indices) must not.")
                raise
            mean += share * value.item()
        if all(weight.grad is None for weight in self._weights):
            raise ValueError("The loss does not depend on the parameters. Pass those of the model that it uses.")
        self._total, self._count = self._total + mean * len(indices), self._count + len(indices)
        return mean


def _trainable(params: Iterable[Any]) -> list[Tensor]:
    tensors = [params] if isinstance(params, Tensor) else list(params)
    if not all(isinstance(tensor, Tensor) and tensor.is_leaf for tensor in tensors):
        raise TypeError("params must be leaf tensors, such as model.parameters(). There is no lr, so no groups.")
    if not (weights := list(dict.fromkeys(tensor for tensor in tensors if tensor.requires_grad and tensor.numel()))):
        raise ValueError("No parameter has requires_grad=True, so there is nothing to optimize. Unfreeze one.")
    return weights


def _check_arguments(loss: object, num_examples: int, passes: float, seed: int) -> None:
    if not callable(loss):
        raise TypeError("loss must be a function that takes indices and returns the mean loss on those examples.")
    if not isinstance(num_examples, Integral) or num_examples < 1:
        raise ValueError(f"num_examples must be a whole number, 1 or more; got {num_examples!r}.")
    if not isinstance(passes, Real) or not 1 <= passes * num_examples < math.inf:
        raise ValueError(f"passes must be a finite number that allows at least one example; got {passes!r}.")
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1; got {seed!r}.")


def _draw_bar(entry: Progress, budget: int) -> None:
    """Draws the progress bar. It does without tqdm, since the library needs only torch."""
    bar = "#" * (30 * entry.sfo // budget)
    text = f"\r[{bar:<30}] {entry.sfo / budget:4.0%}  objective {entry.objective:<12.6g} {entry.method:<12}"
    print(text, end="", file=sys.stderr, flush=True)
