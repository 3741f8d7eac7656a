"""Multiplies long vectors with a few long rows, as of L-BFGS's history. The short vectors are arrays in float64."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.core.arrays import Array, as_array, exact_copy
from sdlbfgs.optim.core.branchless import Scalar, scaled
from sdlbfgs.optim.core.scalars import WHOLE, Space
from sdlbfgs.optim.curvature.threads import side_by_side

COMPILE_FROM = 200_000  # for rows with fewer numbers, the kernels would not earn back the time to load them
THREAD_FROM = 2_000_000  # each thread gets at least so many of the rows' numbers


def to_exact(tensor: Tensor) -> Tensor:
    """Returns the tensor in float64 on the CPU. It moves first, since not every device has float64."""
    return tensor.cpu().double()


class _Stage(NamedTuple):
    """Holds two short vectors in the rows' dtype, with all the views of them, since a view costs as much as a copy."""

    both: Tensor
    first: Tensor
    second: Tensor
    on_cpu: Tensor  # it is `both` itself, if that lies on the CPU
    arrays: Array


class Products:
    """Computes the products in plain torch on any device, with the short vectors on the CPU."""

    def __init__(self, space: Space = WHOLE) -> None:
        self._space = space
        self._stages: dict[int, _Stage] = {}

    def _stage(self, rows: Tensor) -> _Stage:
        """Returns the stage for so many rows. Only the newest is kept."""
        count = rows.shape[0]
        if count not in self._stages:
            both = rows.new_zeros(2, count)
            on_cpu = both.cpu()
            self._stages = {count: _Stage(both, both[0], both[1], on_cpu, as_array(on_cpu))}
        return self._stages[count]

    def zeros(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Returns a buffer of zeros for the rows."""
        return torch.zeros(shape, dtype=dtype, device=device)

    def project(self, rows: Tensor, vector: Tensor) -> Array:
        """Returns `rows @ vector`."""
        stage = self._stage(rows)
        self._space.summed(torch.mv(self._space.counted(rows), self._space.counted(vector), out=stage.first))
        return _fetched(stage)[0]

    def project_two(self, rows: Tensor, first: Tensor, second: Tensor) -> tuple[Array, Array]:
        """Returns `rows @ first` and `rows @ second`."""
        stage = self._stage(rows)
        counted = self._space.counted
        rows = counted(rows)
        torch.mv(rows, counted(first), out=stage.first)
        torch.mv(rows, counted(second), out=stage.second)
        self._space.summed(stage.both)
        both = _fetched(stage)
        return both[0], both[1]

    def gram(self, rows: Tensor, others: Tensor) -> Tensor:
        """Returns `rows @ others.T`."""
        return to_exact(self._space.summed(self._space.counted(rows) @ self._space.counted(others).T))

    def combine(self, rows: Tensor, weights: Array, vector: Tensor, scale: float, out: Tensor) -> None:
        """Writes `scale * (vector - weights @ rows)` to `out`, which may be `vector` itself."""
        stage = self._stage(rows)
        stage.arrays[0] = weights
        if stage.on_cpu is not stage.both:
            stage.both.copy_(stage.on_cpu)
        torch.addmv(vector, rows.t(), stage.first, beta=scale, alpha=-scale, out=out)

    def combine_and_project(self, rows: Tensor, weights: Array, vector: Tensor, scale: float, out: Tensor) -> Array:
        """Writes `out` as `combine` does, and returns `rows @ out`."""
        self.combine(rows, weights, vector, scale, out)
        return self.project(rows, out)


def _fetched(stage: _Stage) -> Array:
    if stage.on_cpu is not stage.both:
        stage.on_cpu.copy_(stage.both)
    return exact_copy(stage.arrays)


class DeviceProducts(Products):
    """Keeps the short vectors on the rows' device, where a scale may be a tensor too."""

    def project(self, rows: Tensor, vector: Tensor) -> Array:
        return self._space.summed(torch.mv(self._space.counted(rows), self._space.counted(vector))).double()

    def project_two(self, rows: Tensor, first: Tensor, second: Tensor) -> tuple[Array, Array]:
        # One product of matrices would read the rows once, but TF32 would round it if the user has allowed that.
        counted = self._space.counted
        both = torch.stack([torch.mv(counted(rows), counted(vector)) for vector in (first, second)])
        with_first, with_second = self._space.summed(both).double().unbind()
        return with_first, with_second

    def gram(self, rows: Tensor, others: Tensor) -> Tensor:
        return self._space.summed(self._space.counted(rows) @ self._space.counted(others).T).double()

    def combine(self, rows: Tensor, weights: Array, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        scaled(vector, scale, out).addmv_(rows.t(), (weights * -scale).to(rows.dtype))


class CompiledProducts(Products):
    """Computes the products with Numba's kernels on a CPU, each in one pass over the rows."""

    def __init__(self, space: Space = WHOLE) -> None:
        from sdlbfgs.optim.curvature import kernels

        super().__init__(space)
        self._kernels = kernels

    def zeros(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Returns a buffer of zeros, and has the kernels compiled so that no step waits for that."""
        rows = torch.zeros(2, 8, dtype=dtype, device=device)
        vector = torch.zeros(8, dtype=dtype, device=device)
        weights = _over_columns(self._kernels.project, rows, vector.numpy(), vector.numpy())[0]
        self.combine(rows, weights, vector, 1.0, vector)
        return torch.from_numpy(self._kernels.zeros(shape, dtype.itemsize))

    def project(self, rows: Tensor, vector: Tensor) -> Array:
        return self.project_two(rows, vector, vector)[0]  # memory is the limit, so the second costs nothing

    def project_two(self, rows: Tensor, first: Tensor, second: Tensor) -> tuple[Array, Array]:
        totals = _over_columns(self._kernels.project, rows, first.numpy(), second.numpy())
        self._summed(totals)
        return totals[0], totals[1]

    def combine(self, rows: Tensor, weights: Array, vector: Tensor, scale: float, out: Tensor) -> None:
        _over_columns(self._kernels.combine, rows, weights.__array__(), vector.numpy(), scale, out.numpy(), False)

    def combine_and_project(self, rows: Tensor, weights: Array, vector: Tensor, scale: float, out: Tensor) -> Array:
        totals = _over_columns(
            self._kernels.combine, rows, weights.__array__(), vector.numpy(), scale, out.numpy(), True
        )
        return self._summed(totals)

    def _summed(self, totals: Array) -> Array:
        if self._space.group:
            self._space.summed(torch.from_numpy(totals))
        return totals


def products_for(numbers: int, device: torch.device, space: Space = WHOLE, least: int | None = None) -> Products:
    """Chooses the products for rows that hold so many numbers over all ranks. Each rank must choose the same."""
    least = COMPILE_FROM if least is None else least
    if device.type == "cpu" and numbers >= least and not space.has_copies:
        try:
            return CompiledProducts(space)
        except ImportError:  # the library needs only torch
            pass
    return Products(space)


def _over_columns(kernel: Callable[..., Any], rows: Tensor, *arguments: Any) -> Any:
    """Shares the columns among as many threads as torch uses, and adds up the results."""
    array = rows.numpy()
    size = rows.shape[1]
    threads = min(torch.get_num_threads(), array.size // THREAD_FROM)
    if threads <= 1:
        return kernel(array, *arguments, 0, size)
    spans = pairwise(size * part // threads for part in range(threads + 1))
    return sum(side_by_side([partial(kernel, array, *arguments, *span) for span in spans]))
