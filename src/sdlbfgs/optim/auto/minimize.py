"""Defines `minimize`, which runs the controller in one call, and its result."""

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
from sdlbfgs.optim.auto.first_order import FirstOrder
from sdlbfgs.optim.auto.quasi_newton import BATCH_PER_ROOT
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.oracle import Closure
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.core.shards import is_sharded
from sdlbfgs.optim.core.side_effects import OutsideAutograd
from sdlbfgs.optim.full_batch.convergence import CONVERGED, STATIONARY

STOPPED = "The callback asked to stop."
CHUNK_SIZE = 1024  # the most examples in one call of the loss, unless the first quasi-Newton batch is larger
BUDGET_DIGITS = 6  # the budget is rounded to so many decimals first, since 0.29 * 100 is below 29
BAR_WIDTH = 30


@dataclass(frozen=True)
class Progress:
    """One entry in the history of `minimize`.

    Attributes:
        sfo: The per-example gradients that were spent so far.
        seconds: The time since the run began.
        objective: The objective at the best point so far. Within a round, it is the mean loss of the batches since the
            entry before.
        gradient_norm: The norm of the gradient at that point. Within a round, it is NaN.
        method: The kind of the steps before this entry: `"start"`, `"first-order"`, `"quasi-Newton"` or
            `"full-batch"`.
    """

    sfo: int
    seconds: float
    objective: float
    gradient_norm: float
    method: str


@dataclass(frozen=True)
class Result:
    """The result of `minimize`.

    Attributes:
        objective: The mean loss at the answer.
        gradient_norm: The norm of its gradient there.
        exact: Whether those two were measured on all the examples. A budget under 5 passes pays only for a sample.
        sfo: The per-example gradients that the run spent.
        reason: The reason that it stopped, in a sentence for people. A program should read `status`.
        history: The course of the run, with about one entry for each pass. Each has `sfo`, `seconds`, `objective`,
            `gradient_norm` and `method`.

    Examples:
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
        """The reason that the run stopped, in one word that stays the same in later releases."""
        if self.reason in (CONVERGED, STATIONARY):
            return "converged"
        if self.reason == SPENT:
            return "budget"
        if self.reason == STOPPED:
            return "callback"
        return "stalled"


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
        loss: A function that takes a CPU tensor of indices, and returns the mean loss on those examples, regularizer
            included. It calls no `backward`.
        params: The tensors to fit. Those that do not require a gradient stay as they are.
        num_examples: The number of examples. Indices run from 0 to this number less one.
        passes: The budget. `loss` is called on at most `passes * num_examples` examples in all.
        seed: The seed that decides the batches.
        callback: A function that gets each new entry of the history, about once a pass. If it returns `True`, the run
            ends early.
        progress: Whether to draw a progress bar on stderr.

    Returns:
        The objective at the answer, what it cost, and why the run stopped.

    Raises:
        TypeError: If `loss` is not a function, or `params` are not leaf tensors.
        ValueError: If an argument is out of range, or the loss is not finite at the start.

    Examples:
        >>> x = torch.linspace(-1, 1, 100)
        >>> w = torch.zeros(2, requires_grad=True)
        >>> result = minimize(lambda i: (w[0] * x[i] + w[1] - (3 * x[i] + 1)).square().mean(), [w], num_examples=100)
        >>> [round(value, 3) for value in w.tolist()]
        [3.0, 1.0]
        >>> result.sfo <= 30 * 100
        True
    """
    weights = _trainable(params)
    if any(map(is_sharded, weights)):
        raise ValueError("minimize runs in one process, and these parameters are sharded. Use AutoSOAP or SSBroyden.")
    _check_arguments(loss, num_examples, passes, seed)
    began = time.perf_counter()
    history: list[Progress] = []
    budget = int(round(passes * num_examples, BUDGET_DIGITS))
    with torch.inference_mode(False), OutsideAutograd(loss, weights[0].device) as loss:
        problem = _CountedLoss(loss, weights, int(num_examples), budget)
        controller = Controller(weights, problem, int(seed))

        def best() -> tuple[float, float]:
            """Returns the objective and the gradient's norm at the best point."""
            return controller.workspace.best.objective, norm(controller.workspace.best.gradient.flat)

        def report(method: str) -> bool:
            """Adds an entry to the history, and returns whether the callback asks to stop."""
            mean = problem.take_mean()
            objective, gradient_norm = (mean, math.nan) if controller.in_round else best()
            entry = Progress(problem.sfo, time.perf_counter() - began, objective, gradient_norm, method)
            history.append(entry)
            if progress:
                _draw_bar(entry, problem.budget)
            with torch.enable_grad():  # a callback may take derivatives, as of a physics-informed residual
                return bool(callback and callback(entry))

        try:
            controller.start()
            stopped = report("start")
            method = controller.kind.name
            while not stopped and controller.advance():
                is_due = method == FirstOrder.name and problem.sfo - history[-1].sfo >= num_examples
                if is_due or not controller.in_round:
                    stopped = report(method)
                    method = controller.kind.name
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
        self.size = size
        self.budget = budget
        self.sfo = 0
        self._loss = loss
        self._weights = weights
        self._chunk_size = max(CHUNK_SIZE, math.ceil(BATCH_PER_ROOT * math.sqrt(size)))
        # Shuffled, since BatchNorm would see one class at a time in the chunks of a sorted set.
        self._all = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")
        self._recent_total = 0.0
        self._recent_examples = 0

    def sfo_left(self) -> float:
        return self.budget - self.sfo

    def steps_left(self) -> float:
        return math.inf

    def closure(self, indices: Tensor | None) -> Closure:
        return lambda: self._mean(self._all if indices is None else indices)

    def take_mean(self) -> float:
        """Returns the mean loss of the examples since the last call of this method."""
        mean = self._recent_total / max(self._recent_examples, 1)
        self._recent_total = 0.0
        self._recent_examples = 0
        return mean

    def clear_gradients(self) -> None:
        for weight in self._weights:
            weight.grad = None

    def _mean(self, indices: Tensor) -> float:
        """Returns the mean loss on these examples, taken in chunks, and leaves its gradient in the weights."""
        self.clear_gradients()
        mean = 0.0
        for chunk in indices.tensor_split(math.ceil(len(indices) / self._chunk_size)):
            self.sfo += len(chunk)
            value = self._loss(chunk.clone())
            share = len(chunk) / len(indices)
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
        self._recent_total += mean * len(indices)
        self._recent_examples += len(indices)
        return mean


def _trainable(params: Iterable[Any]) -> list[Tensor]:
    """Returns the tensors that there is something to fit in, each once."""
    tensors = [params] if isinstance(params, Tensor) else list(params)
    if not all(isinstance(tensor, Tensor) and tensor.is_leaf for tensor in tensors):
        raise TypeError("params must be leaf tensors, such as model.parameters(). There is no lr, so no groups.")
    weights = [tensor for tensor in dict.fromkeys(tensors) if tensor.requires_grad and tensor.numel()]
    if not weights:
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
    bar = "#" * (BAR_WIDTH * entry.sfo // budget)
    text = f"\r[{bar:<{BAR_WIDTH}}] {entry.sfo / budget:4.0%}  objective {entry.objective:<12.6g} {entry.method:<12}"
    print(text, end="", file=sys.stderr, flush=True)
