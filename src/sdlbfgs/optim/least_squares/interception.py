"""Stands in for `backward` while a closure runs, so that each loss can be read before its graph is freed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.overrides import TorchFunctionMode

from sdlbfgs.optim.core.clipping import after_backward
from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.side_effects import without_autocast

UNSEEN = (
    "The closure runs a backward pass that {name} cannot see, so that loss would have no part in the step. "
    "Write loss.backward(), in the closure's own thread. Older versions of torch do not show torch.autograd.backward."
)

# It gets a loss, the `gradient` that `backward` was given and the trained parameters, and returns the loss's leaves.
Take = Callable[[Tensor, Tensor | None, set[Tensor]], list[Tensor]]


class Interceptor(TorchFunctionMode):
    """Hands the loss of each `backward` to `take`. A call that skips its backward pass finds the last gradients."""

    def __init__(self, parameters: FlatParameters, name: str, take: Take) -> None:
        super().__init__()
        self._parameters = parameters
        self._name = name
        self._take = take
        self._own = set(parameters.tensors)
        self._gradients: dict[Tensor, Tensor] = {}  # of all leaves, since another optimizer may train some
        self._leaves: list[Tensor] = []  # all the tensors that get a gradient in this call, ours or not
        self._runs_backward = False
        self._has_seen_backward = False
        self._is_in_backward = False

    def call(self, closure: Callable[[], Any], runs_backward: bool) -> Any:
        """Calls the closure, with or without its real backward passes."""
        self._runs_backward = runs_backward
        self._has_seen_backward = False
        self._leaves = []
        with self._refusing_unseen_backward() if runs_backward else nullcontext(), self:
            return closure()

    def gradients_were_edited(self) -> bool:
        """Tells whether our parameters' gradients differ from those that the last real backward pass left."""
        own = self._own.intersection(self._gradients)
        return any(_differ(parameter.grad, self._gradients[parameter]) for parameter in own)

    @contextmanager
    def _refusing_unseen_backward(self) -> Iterator[None]:
        """Raises at its end if a parameter got a gradient from a backward pass that did not come through this mode."""
        unseen: list[Tensor] = []

        def note(parameter: Tensor) -> None:
            if not self._is_in_backward:
                unseen.append(parameter)

        with after_backward(self._parameters.tensors, note):
            yield
        if unseen:
            raise ClosureError(UNSEEN.format(name=self._name))

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        is_first = not self._has_seen_backward
        self._has_seen_backward = True
        losses = _listed(args[0])
        given_seeds = kwargs.get("gradient", kwargs.get("grad_tensors"))
        seeds = [None] * len(losses) if given_seeds is None else _listed(given_seeds)
        trained = self._among(kwargs.get("inputs"))
        with torch.enable_grad(), without_autocast(self._parameters.device):
            for loss, seed in zip(losses, seeds, strict=True):
                self._leaves += self._take(loss, seed, trained)
        if self._runs_backward:
            self._run_backward(partial(func, *args, **kwargs))
        elif is_first:
            self._replay_gradients()
        return None

    def _among(self, inputs: Any) -> set[Tensor]:
        """Returns our parameters that get a gradient from a `backward` with these `inputs`."""
        if inputs is None:
            return self._own
        if isinstance(inputs, Mapping):
            inputs = inputs.values()
        listed = [inputs] if isinstance(inputs, GradientEdge) else _listed(inputs)
        tensors = [getattr(each.node, "variable", None) if isinstance(each, GradientEdge) else each for each in listed]
        return self._own.intersection(tensors)

    def _run_backward(self, backward: Callable[[], None]) -> None:
        """Runs the closure's backward pass, and keeps a copy of the gradients for the later calls."""
        self._is_in_backward = True
        try:
            backward()
        finally:
            self._is_in_backward = False
        self._gradients = {leaf: leaf.grad.detach().clone() for leaf in self._leaves if leaf.grad is not None}

    def _replay_gradients(self) -> None:
        """Gives the leaves the gradients of the last real backward pass."""
        for leaf, gradient in self._gradients.items():
            if leaf in self._own and leaf.grad is not None:  # adding, as `backward` does, reveals a missing zero_grad
                leaf.grad = leaf.grad + gradient
            else:
                leaf.grad = gradient.clone()


def _differ(gradient: Tensor | None, before: Tensor) -> bool:
    if gradient is None:
        return True
    now = gradient.to_dense()
    before = before.to_dense()
    return not (torch.equal(now, before) or torch.allclose(now, before, rtol=0, atol=0, equal_nan=True))


def _listed(tensors: Any) -> list[Any]:
    return [tensors] if isinstance(tensors, Tensor) else list(tensors)
