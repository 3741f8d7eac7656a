"""Holds what the controller and its rounds share: the objective, its examples, and the best point so far."""

import math
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import may_back_off
from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Closure, ClosureTraits, Oracle
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.core.side_effects import RandomState, own_random_numbers

EXACT_FROM_PASSES = 5  # a smaller budget cannot afford checks on the whole set
SAMPLE_SHARE = 0.1  # each check then takes this share of the budget
PERSISTENT = 5  # after so many exceptions in a row, the last goes on to the caller


class FiniteSum(Protocol):
    """A mean loss over `size` examples, which counts what is evaluated."""

    size: int
    may_back_off: bool  # whether an exception may shorten a step, which one rank of several cannot decide alone

    def closure(self, indices: Tensor | None) -> Closure:
        """Returns an ordinary closure on these examples, or on all. That closure returns a float."""

    def sfo_left(self) -> float: ...

    def steps_left(self) -> float: ...


class Workspace:
    """The points, the batches and the checks of the objective that all kinds of round share."""

    def __init__(self, parameters: FlatParameters, problem: FiniteSum, seed: int) -> None:
        self.parameters = parameters
        self.problem = problem
        self.best = EvaluatedPoint.empty(parameters)
        self.latest = EvaluatedPoint.empty(parameters)
        self.check_size = 0  # how many examples a check takes; 0 before the first
        self.is_random = False  # whether the loss draws random numbers, as dropout does
        self._seed = seed
        self._traits = ClosureTraits.of_own_closures()
        self._generator = torch.Generator().manual_seed(seed)
        self._errors = 0  # how many calls in a row have raised
        self._shuffle()

    def fit_checks_to_budget(self) -> None:
        """Sets the checks to all the examples if the budget allows that, and else to a sample."""
        budget = self.problem.sfo_left()
        size = self.problem.size
        self.check_size = size if budget >= EXACT_FROM_PASSES * size else math.ceil(SAMPLE_SHARE * budget)

    @property
    def checks_are_exact(self) -> bool:
        return self.check_size == self.problem.size

    def spare(self) -> float:
        """Returns the SFO calls that a round may spend and still pay for the check that ends it."""
        return self.problem.sfo_left() - self.check_size

    def affordable_steps(self, cost: int) -> int:
        """Returns how many steps of this cost a round may still take."""
        return math.floor(min(self.spare() / cost, self.problem.steps_left()))  # either may be infinite

    def next_batch(self, size: int) -> Oracle:
        """Returns the oracle of the next batch, drawn without replacement and shuffled anew in each pass."""
        if self._position + size > len(self._order):
            self._shuffle()
        self._position += size
        return self._oracle(self._order[self._position - size : self._position])

    def check(self) -> EvaluatedPoint:
        """Measures the present point into `latest`. An objective or gradient that is not finite counts as infinity."""
        sample = None
        if not self.checks_are_exact:
            generator = torch.Generator().manual_seed(self._seed ^ 1)  # a sequence apart from that of the batches
            sample = torch.randperm(self.problem.size, generator=generator, device="cpu")[: self.check_size]
        oracle = self._oracle(sample)
        check = self.latest
        with own_random_numbers(self.parameters.device, self._seed):  # or dropout would decide which point is better
            before = RandomState(self.parameters.device).states
            oracle.measure(check.gradient)
            after = RandomState(self.parameters.device).states
            self.is_random = not all(map(torch.equal, before, after))
        self.parameters.read(check.point)
        finite = math.isfinite(oracle.loss) and math.isfinite(norm(check.gradient.flat))
        check.objective = oracle.loss if finite else math.inf
        return check

    def measure(self, out: Vector) -> float:
        """Returns the whole objective and writes its gradient, for a solver that has its own way with exceptions.

        A call that finds a new low counts as a training step, so it advances the model's running statistics.
        """
        oracle = Oracle(self.parameters, self.problem.closure(None), self._traits)
        with own_random_numbers(self.parameters.device, self._seed):
            return oracle.measure(out, self.best.objective)

    def is_within_rounding(self, predicted: float) -> bool:
        """Tells whether `latest` lies too near `best` for this precision to tell which is better."""
        eps = torch.finfo(self.parameters.dtype).eps
        distance = torch.dist(self.latest.point.flat, self.best.point.flat).item()
        return (
            self.latest.objective == self.best.objective
            or abs(predicted) <= eps * abs(self.best.objective)
            or distance <= eps * norm(self.best.point.flat)
        )

    def keep_the_better(self) -> None:
        """Makes `latest` the best point if it is lower, and else moves the parameters back to `best`."""
        if self.latest.objective < self.best.objective:
            self.best, self.latest = self.latest, self.best
        else:
            self.parameters.write(self.best.point)

    def _oracle(self, indices: Tensor | None) -> Oracle:
        return Oracle(self.parameters, partial(self._nan_for_errors, self.problem.closure(indices)), self._traits)

    def _nan_for_errors(self, closure: Closure) -> float:
        """Calls the closure, and turns an exception into a loss and a gradient of NaN where that is safe.

        Once all the examples have passed at one point, an exception means that a step went too far.
        """
        try:
            loss = closure()
        except Exception as error:
            self._errors += 1
            all_passed = self.checks_are_exact and self.best.objective < math.inf
            went_too_far = all_passed and self.problem.may_back_off and may_back_off(error)
            if not went_too_far or self._errors >= PERSISTENT:
                raise
            for tensor in self.parameters.tensors:
                tensor.grad = torch.full_like(tensor, math.nan)
            return math.nan
        self._errors = 0
        return loss

    def _shuffle(self) -> None:
        self._before_shuffle = self._generator.get_state()
        self._order = torch.randperm(self.problem.size, generator=self._generator, device="cpu")
        self._position = 0

    def state_dict(self) -> dict[str, Any]:
        return {
            **self.best.state_dict(),
            "check_size": self.check_size,
            "is_random": self.is_random,
            "before_shuffle": self._before_shuffle,
            "position": self._position,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best.load_state_dict(state)
        self.check_size = state["check_size"]
        self.is_random = state["is_random"]
        self._generator.set_state(state["before_shuffle"].cpu())
        self._shuffle()
        self._position = state["position"]
