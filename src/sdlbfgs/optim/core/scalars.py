"""Reads norms and inner products from vectors, over all their shards, and without overflow or underflow."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

TOO_SMALL = 1e-24  # below it, the terms of a float32 sum may have underflowed


class Space:
    """Computes sums over vectors that are whole, or of which each rank of a group holds some elements.

    With a group, each method that returns a number is a collective call. The `uncounted` elements that a lower rank
    holds too come first in a vector, and count in no sum.
    """

    def __init__(self, group: Any = None, uncounted: int = 0, has_copies: bool = False) -> None:
        self.group = group
        self.has_copies = has_copies
        self._uncounted = uncounted

    def counted(self, vectors: Tensor) -> Tensor:
        """Returns the elements that count in a sum on this rank."""
        return vectors[..., self._uncounted :] if self._uncounted else vectors

    def summed(self, own: Tensor) -> Tensor:
        """Sums a tensor over the ranks in place, and returns it."""
        if self.group:
            dist.all_reduce(own, group=self.group)
        return own

    def term(self, a: Tensor, b: Tensor) -> Tensor:
        """Returns this rank's part of an inner product, for `read`."""
        return torch.dot(self.counted(a), self.counted(b)) if self._uncounted else torch.dot(a, b)

    def read(self, first: Tensor, *others: Tensor | float) -> list[float]:
        """Returns the sums of these terms over the ranks, by one collective call and one read from the device."""
        if first.is_cpu and not self.group:
            return [term.item() if isinstance(term, Tensor) else term for term in (first, *others)]
        return self.stacked(first.device, torch.promote_types(first.dtype, torch.float32), (first, *others)).tolist()

    def stacked(self, device: torch.device, dtype: torch.dtype, terms: Sequence[Tensor | float]) -> Tensor:
        """Returns the sums of these terms over the ranks, as one tensor that stays on the device."""
        tensors = [
            term.to(device, dtype) if isinstance(term, Tensor) else torch.full((), term, dtype=dtype, device=device)
            for term in terms
        ]
        return self.summed(torch.stack(tensors))

    def measure(self, vector: Tensor, *others: tuple[Tensor, Tensor] | Tensor) -> list[float]:
        """Returns the vector's norm, each pair's inner product and whether each mask holds anywhere, in one read."""
        terms = [self.term(*other) if isinstance(other, tuple) else other.any() for other in others]
        squares, *numbers = self.read(self.term(vector, vector), *terms)
        results = [self._safe_norm(squares, vector)]
        for number, other in zip(numbers, others, strict=True):
            results.append(self._safe_dot(number, *other) if isinstance(other, tuple) else number)
        return results

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self._safe_dot(self.summed(self.term(a, b)).item(), a, b)

    def norm(self, vector: Tensor) -> float:
        return self._safe_norm(self.summed(self.term(vector, vector)).item(), vector)

    def largest(self, vector: Tensor) -> float:
        return self.peak(vector).item()

    def peak(self, vector: Tensor) -> Tensor:
        """Returns the greatest magnitude of any element."""
        own = torch.stack(vector.aminmax()).abs().max() if len(vector) else vector.new_zeros(())
        if self.group:
            own.nan_to_num_(math.inf, math.inf)  # a maximum over the ranks may lose NaN
            dist.all_reduce(own, dist.ReduceOp.MAX, self.group)
        return own

    def any(self, mask: Tensor) -> bool:
        return bool(self.read(mask.any())[0])

    def equal(self, *pairs: Sequence[Tensor]) -> bool:
        """Tells whether the two vectors of each pair are equal, on all ranks."""
        if pairs[0][0].is_cpu and not self.group:
            return all(torch.equal(*pair) for pair in pairs)
        return not any(self.read(*((a != b).any() for a, b in pairs)))

    def median(self, vector: Tensor, mask: Tensor) -> float | None:
        """Returns the median of the elements under the mask, which must be positive, or None if there are none."""
        values = self.counted(vector)[self.counted(mask)]
        if not self.group:
            return values.median().item() if len(values) else None
        # The bits of positive floats sort as the floats do, so a bisection finds the median with no gathering.
        bits = values.view(torch.int64 if values.dtype == torch.float64 else torch.int32)
        count = self.summed((bits > 0).sum()).item()
        if not count:
            return None
        low, high = 0, torch.iinfo(bits.dtype).max
        while low < high:
            middle = (low + high) // 2
            if 2 * self.summed((bits <= middle).sum()) >= count:
                high = middle
            else:
                low = middle + 1
        return bits.new_tensor(low).view(values.dtype).item()

    def _safe_dot(self, plain_product: float, a: Tensor, b: Tensor) -> float:
        return math.prod(self._factored(plain_product, a, b))

    def _safe_norm(self, plain_squares: float, vector: Tensor) -> float:
        squares, scale, _ = self._factored(plain_squares, vector, vector)
        return math.sqrt(squares) * scale

    def _factored(self, product: float, a: Tensor, b: Tensor) -> tuple[float, float, float]:
        """Returns three factors of a'b: the inner product of the vectors once scaled, and their two scales.

        The vectors are scaled only if their plain `product` may have overflowed or underflowed.
        """
        if not TOO_SMALL < abs(product) < math.inf:
            scale_a, scale_b = self.largest(a), self.largest(b)
            if 0 < scale_a < math.inf and 0 < scale_b < math.inf:
                return self.summed(self.term(a / scale_a, b / scale_b)).item(), scale_a, scale_b
        return product, 1.0, 1.0


WHOLE = Space()  # of vectors that are not sharded
dot = WHOLE.dot
norm = WHOLE.norm


def clamped(value: float, least: float, greatest: float) -> float:
    return min(max(value, least), greatest)
