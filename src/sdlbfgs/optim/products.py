"""Products of long vectors with the rows of the ring buffer. The short vectors are float64, on the CPU."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

COMPILE_FROM = 200_000  # numbers in S; below it, the kernels would not earn back the time to load them
THREAD_FROM = 2_000_000  # numbers in S for each thread


class Products:
    """In plain torch, for any device."""

    def project(self, rows: Tensor, vector: Tensor) -> Tensor:
        return torch.mv(rows, vector).to("cpu", torch.float64)

    def project_two(self, rows: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        return self.project(rows, first), self.project(rows, second)

    def combine(self, rows: Tensor, weights: Tensor, vector: Tensor, scale: float, out: Tensor) -> None:
        """out = scale * (vector + weights @ rows). `out` may be `vector`."""
        torch.addmv(vector, rows.t(), weights.to(vector), beta=scale, alpha=scale, out=out)

    def combine_and_project(self, rows: Tensor, weights: Tensor, vector: Tensor, scale: float, out: Tensor) -> Tensor:
        self.combine(rows, weights, vector, scale, out)
        return self.project(rows, out)


class CompiledProducts(Products):
    """The same, with each method in one pass over the rows."""

    def __init__(self) -> None:
        from sdlbfgs.optim import kernels

        self._kernels = kernels

    def project(self, rows: Tensor, vector: Tensor) -> Tensor:
        return self.project_two(rows, vector, vector)[0]  # memory is the limit, so the second costs nothing

    def project_two(self, rows: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        totals = _over_columns(self._kernels.project, rows, first.numpy(), second.numpy())
        return torch.from_numpy(totals[0]), torch.from_numpy(totals[1])

    def combine(self, rows: Tensor, weights: Tensor, vector: Tensor, scale: float, out: Tensor) -> None:
        _over_columns(self._kernels.combine, rows, weights.numpy(), vector.numpy(), scale, out.numpy(), False)

    def combine_and_project(self, rows: Tensor, weights: Tensor, vector: Tensor, scale: float, out: Tensor) -> Tensor:
        totals = _over_columns(self._kernels.combine, rows, weights.numpy(), vector.numpy(), scale, out.numpy(), True)
        return torch.from_numpy(totals)


def products_for(rows: Tensor) -> Products:
    if rows.is_cpu and rows.numel() >= COMPILE_FROM:
        try:
            return CompiledProducts()
        except ImportError:  # the library needs only torch
            pass
    return Products()


def _over_columns(kernel: Callable[..., Any], rows: Tensor, *arguments: Any) -> Any:
    """Shares the columns among as many threads as torch uses, and adds up the results."""
    array, size = rows.numpy(), rows.shape[1]
    threads = min(torch.get_num_threads(), array.size // THREAD_FROM)
    if threads <= 1:
        return kernel(array, *arguments, 0, size)
    own, *others = pairwise(size * part // threads for part in range(threads + 1))
    futures = [_pool(os.getpid()).submit(kernel, array, *arguments, *span) for span in others]
    return kernel(array, *arguments, *own) + sum(future.result() for future in futures)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="sdlbfgs")
