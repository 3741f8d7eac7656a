"""Draws the random iterate that the paper's theorems take as a run's output."""

import math
import random
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.refusals import check_version

FORMAT_VERSION = 1


class RandomIterate:
    """Keeps one of the iterates offered to it, each with a probability in proportion to its weight.

    It holds one copy of the parameters, and needs no advance knowledge of the number of steps.

    Args:
        params: The tensors whose values are kept.
        seed: The seed of the draw.

    Attributes:
        index: Which offer is kept, counting from 0. It is None until one has been kept.

    Examples:
        >>> import torch
        >>> x = torch.zeros(1)
        >>> draw = RandomIterate([x])
        >>> for weight in (0.0, 1.0, 0.0):
        ...     draw.offer(weight)
        ...     x += 1  # a step
        >>> draw.apply()
        >>> x.item(), draw.index
        (1.0, 1)
    """

    def __init__(self, params: Iterable[Tensor], seed: int = 0) -> None:
        self.index: int | None = None
        self._params = list(params)
        self._kept = [param.detach().clone() for param in self._params]
        self._seed = seed
        self._offers = 0
        self._total = 0.0  # of the weights offered

    @torch.no_grad()
    def offer(self, weight: float = 1.0) -> None:
        """Offers the parameters' present values to the draw. Call it before each step.

        Args:
            weight: Leave it out for a uniform draw, or pass `theory.output_weight(...)` for the paper's `P_R`.
        """
        if not 0 <= weight < math.inf:
            raise ValueError(f"weight must be a finite number, 0 or more; got {weight!r}.")
        self._total += weight
        uniform = random.Random(f"{self._seed} {self._offers}").random()  # so there is no generator's state to save
        if uniform * self._total < weight:
            torch._foreach_copy_(self._kept, self._params)
            self.index = self._offers
        self._offers += 1

    @torch.no_grad()
    def apply(self) -> None:
        """Sets the parameters to the iterate kept, or to their start if none had any weight."""
        torch._foreach_copy_(self._params, self._kept)

    def state_dict(self) -> dict[str, Any]:
        """Returns a copy of the iterate kept and of the draw's progress."""
        draw = {"index": self.index, "seed": self._seed, "offers": self._offers, "total": self._total}
        return {"format_version": FORMAT_VERSION, "kept": [kept.clone() for kept in self._kept], **draw}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continues the draw from what `state_dict` returned."""
        check_version(state, FORMAT_VERSION)
        torch._foreach_copy_(self._kept, state["kept"])
        self.index = state["index"]
        self._seed = state["seed"]
        self._offers = state["offers"]
        self._total = state["total"]
