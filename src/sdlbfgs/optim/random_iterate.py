"""The randomized output of the paper's theorems."""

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
        seed: Of the draw.

    Example:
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
        self.index: int | None = None  # of the iterate kept, counting offers from 0
        self._params = list(params)
        self._kept = [param.detach().clone() for param in self._params]
        self._seed, self._offers, self._total = seed, 0, 0.0

    @torch.no_grad()
    def offer(self, weight: float = 1.0) -> None:
        """Call before each step: with no weight for a uniform draw, or with `theory.output_weight` for `P_R`."""
        if not 0 <= weight < math.inf:
            raise ValueError(f"weight must be a finite number, 0 or more; got {weight!r}.")
        self._total += weight
        if random.Random(f"{self._seed} {self._offers}").random() * self._total < weight:
            torch._foreach_copy_(self._kept, self._params)
            self.index = self._offers
        self._offers += 1

    @torch.no_grad()
    def apply(self) -> None:
        """Sets the parameters to the iterate kept, or to their start if none had any weight."""
        torch._foreach_copy_(self._params, self._kept)

    def state_dict(self) -> dict[str, Any]:
        draw = {"index": self.index, "seed": self._seed, "offers": self._offers, "total": self._total}
        return {"format_version": FORMAT_VERSION, "kept": [kept.clone() for kept in self._kept], **draw}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, FORMAT_VERSION)
        torch._foreach_copy_(self._kept, state["kept"])
        self.index, self._seed, self._offers, self._total = (state[key] for key in ("index", "seed", "offers", "total"))
