"""Saves what decides the order of a user's loader: its generators, and the counters and lists of its samplers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from sdlbfgs.data.passes import loaders_in
from sdlbfgs.origins import has_users_class
from sdlbfgs.traces import generator_state
from sdlbfgs.training.storage.foreign_state import Saved, capture, restore

LONGEST_LIST = 100_000
_SAMPLERS = ("sampler", "batch_sampler", "_source")


def loader_state(given: Any) -> list[dict[str, Saved]]:
    return [
        {name: capture(value) for name, value in vars(holder).items() if _is_state(value, holder, is_sampler)}
        for holder, is_sampler in _holders(given)
    ]


def restore_loader_state(given: Any, state: list[dict[str, Saved]]) -> None:
    for (holder, _), attributes in zip(_holders(given), state, strict=False):
        for name, saved in attributes.items():
            value = restore(vars(holder).get(name), (), saved, strict=False)
            if value is not None:
                vars(holder)[name] = value


def _holders(given: Any) -> Iterator[tuple[Any, bool]]:
    """Yields each loader, sampler and dataset, with whether it is a sampler."""
    pending = [(loader, False) for loader in loaders_in(given)]
    seen = set()
    while pending:
        holder, is_sampler = pending.pop()
        if hasattr(holder, "__dict__") and id(holder) not in seen:
            seen.add(id(holder))
            yield holder, is_sampler
            pending += [(vars(holder).get(name), name in _SAMPLERS) for name in (*_SAMPLERS, "dataset")]


def _is_state(value: Any, holder: Any, is_sampler: bool) -> bool:
    if isinstance(value, list | np.ndarray | Tensor):  # a sampler may shuffle one in place
        length = len(value) if isinstance(value, list) else math.prod(value.shape)
        return is_sampler and has_users_class(holder) and length <= LONGEST_LIST
    if type(value) is int:
        return not isinstance(holder, DataLoader)
    return generator_state(value) is not None
