"""Methods for one fixed loss. Each runs until it rests, or until the tally ends it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import sdlbfgs

HISTORY_SIZE = 100


class Over(BaseException):
    """Not an `Exception`, from which SSBroyden would back off."""


class Tally:
    """Counts the calls of a closure, and keeps the lowest point."""

    def __init__(self, weights: list[Tensor], closure: Callable[[], float], budget: int) -> None:
        self.weights, self.budget = weights, budget
        self.calls, self.lowest, self.answer = 0, math.inf, self.point()
        self.curve: list[tuple[int, float, float]] = []  # calls, seconds and loss, at each new low
        self._closure, self._began = closure, time.process_time()

    def point(self) -> Tensor:
        return parameters_to_vector(self.weights).detach()

    def seconds(self) -> float:
        return time.process_time() - self._began

    def __call__(self) -> float:
        if self.calls >= self.budget:
            raise Over
        for weight in self.weights:
            weight.grad = None
        self.calls += 1
        if (value := self._closure()) < self.lowest:
            self.lowest, self.answer = value, self.point()
            self.curve.append((self.calls, self.seconds(), value))
        return value

    def run(self, method: Callable[..., None], **settings: object) -> "Tally":
        with suppress(Over):
            method(self, **settings)
        return self


def closure_of(loss: Callable[[], Tensor]) -> Callable[[], float]:
    def closure() -> float:
        (value := loss()).backward()
        return value.item()

    return closure


def ssbroyden(tally: Tally, bounds: tuple | None = None) -> None:
    sdlbfgs.SSBroyden(tally.weights, max_iter=tally.budget, history_size=HISTORY_SIZE, bounds=bounds).step(tally)


def lbfgs(tally: Tally) -> None:
    """One call of `step`, so that no point is evaluated twice, and no tolerance, so that it does not stop early."""
    settings = {"max_iter": tally.budget, "tolerance_grad": 0, "tolerance_change": 0, "history_size": HISTORY_SIZE}
    torch.optim.LBFGS(tally.weights, line_search_fn="strong_wolfe", **settings).step(tally)


def by_scipy(method: str, options: dict, tally: Tally, bounds: tuple | None = None) -> None:
    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(x, dtype=tally.answer.dtype), tally.weights)
        return tally(), parameters_to_vector(weight.grad for weight in tally.weights).double().numpy()

    box = bounds and scipy.optimize.Bounds(*(bound.numpy() for bound in bounds))
    options = options | {"gtol": 0, "maxiter": tally.budget}
    scipy.optimize.minimize(
        function, tally.point().double().numpy(), jac=True, method=method, bounds=box, options=options
    )


CONTENDERS = {
    "ssbroyden": ("SSBroyden", ssbroyden),
    "lbfgs": ("torch's L-BFGS", lbfgs),
    "lbfgsb": ("SciPy's L-BFGS-B", partial(by_scipy, "L-BFGS-B", {"maxcor": HISTORY_SIZE, "ftol": 0, "maxls": 50})),
    "bfgs": ("SciPy's BFGS", partial(by_scipy, "BFGS", {})),
}
