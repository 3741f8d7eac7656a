"""Numbers read from vectors, right at any scale that the vectors themselves can hold, and over all their shards."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

TOO_SMALL = 1e-24  # below it, the terms of a float32 sum may have underflowed


class Space:
    """Sums and products of vectors that are whole, or of which each rank of a group holds some elements.

    Each method is then a collective call. Elements that a lower rank holds too come first, and count in no sum.
    """

    def __init__(self, group: Any = None, uncounted: int = 0, has_copies: bool = False) -> None:
        self.group, self.has_copies, self._uncounted = group, has_copies, uncounted

    def counted(self, vectors: Tensor) -> Tensor:
        return vectors[..., self._uncounted :] if self._uncounted else vectors

    def summed(self, own: Tensor) -> Tensor:
        if self.group:
            dist.all_reduce(own, group=self.group)
        return own

    def term(self, a: Tensor, b: Tensor) -> Tensor:
        """This rank's part of an inner product, for `read`."""
        return torch.dot(self.counted(a), self.counted(b)) if self._uncounted else torch.dot(a, b)

    def read(self, first: Tensor, *others: Tensor | float) -> list[float]:
        """The sums of these over the ranks, in one collective call and one read from the device."""
        if first.is_cpu and not self.group:
            return [term.item() if isinstance(term, Tensor) else term for term in (first, *others)]
        dtype = torch.promote_types(first.dtype, torch.float32)
        terms = [torch.as_tensor(term, dtype=dtype, device=first.device) for term in (first, *others)]
        return self.summed(torch.stack(terms)).tolist()

    def measure(self, vector: Tensor, *others: tuple[Tensor, Tensor] | Tensor) -> list[float]:
        """Returns the vector's norm, each pair's inner product and whether each mask holds anywhere, in one read."""
        terms = [self.term(*other) if isinstance(other, tuple) else other.any() for other in others]
        squares, *numbers = self.read(self.term(vector, vector), *terms)
        squares, scale, _ = self._factored(squares, vector, vector)
        return [math.sqrt(squares) * scale] + [
            math.prod(self._factored(number, *other)) if isinstance(other, tuple) else number
            for number, other in zip(numbers, others, strict=True)
        ]

    def dot(self, a: Tensor, b: Tensor) -> float:
        return math.prod(self._factored(self.summed(self.term(a, b)).item(), a, b))

    def norm(self, vector: Tensor) -> float:
        squares, scale, _ = self._factored(self.summed(self.term(vector, vector)).item(), vector, vector)
        return math.sqrt(squares) * scale

    def largest(self, vector: Tensor) -> float:
        """The greatest magnitude."""
        own = torch.stack(vector.aminmax()).abs().max() if len(vector) else vector.new_zeros(())
        if self.group:  # NaN would not reach all ranks
            dist.all_reduce(own.nan_to_num_(math.inf, math.inf), dist.ReduceOp.MAX, self.group)
        return own.item()

    def any(self, mask: Tensor) -> bool:
        return bool(self.read(mask.any())[0])

    def equal(self, *pairs: Sequence[Tensor]) -> bool:
        if pairs[0][0].is_cpu and not self.group:
            return all(torch.equal(*pair) for pair in pairs)
        return not any(self.read(*((a != b).any() for a, b in pairs)))

    def median(self, vector: Tensor, mask: Tensor) -> float | None:
        """Returns the median of the positive elements under the mask.

        Over shards it bisects their bits, which sort as they do.
        """
        values = self.counted(vector)[self.counted(mask)]
        if not self.group:
            return values.median().item() if len(values) else None
        bits = values.view(torch.int64 if values.dtype == torch.float64 else torch.int32)
        count, low, high = self.summed((bits > 0).sum()).item(), 0, torch.iinfo(bits.dtype).max
        while count and low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if 2 * self.summed((bits <= middle).sum()) >= count else (middle + 1, high)
        return bits.new_tensor(low).view(values.dtype).item() if count else None

    def _factored(self, product: float, a: Tensor, b: Tensor) -> tuple[float, float, float]:
        if not TOO_SMALL < abs(product) < math.inf:
            of_a, of_b = self.largest(a), self.largest(b)
            if 0 < of_a < math.inf and 0 < of_b < math.inf:
                return self.summed(self.term(a / of_a, b / of_b)).item(), of_a, of_b
        return product, 1.0, 1.0


WHOLE = Space()
dot, norm = WHOLE.dot, WHOLE.norm


def clamped(value: float, least: float, greatest: float) -> float:
    return min(max(value, least), greatest)
