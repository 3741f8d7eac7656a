"""Parameters that are `DTensor`s, as FSDP2 and tensor parallelism make them: who holds what, and moving it.

A plain tensor among them counts as one of which each rank has a copy. The module `torch.distributed.tensor` takes a
second to import, so it is imported only where there is such a tensor.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

Block = tuple[tuple[int, int], ...]  # where a shard starts and stops, along each dimension


def is_sharded(tensor: Any) -> bool:
    return hasattr(tensor, "device_mesh")


def refuse_flattened(tensors: Iterable[Tensor]) -> None:
    for tensor in tensors:
        if hasattr(tensor, "_is_flat_param") or hasattr(tensor, "_fsdp_flattened"):
            raise ValueError(
                "FSDP's first version hides the parameters' shapes and shards. "
                "Use torch.distributed.fsdp.fully_shard (FSDP2) in place of FullyShardedDataParallel."
            )
        if hasattr(tensor, "ds_id"):
            raise ValueError(
                "DeepSpeed's third stage hides the parameters' shapes and shards. "
                "Use torch.distributed.fsdp.fully_shard (FSDP2) in its place."
            )


def local(tensor: Any) -> Tensor:
    """This rank's shard itself, and no copy."""
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def whole(value: Any) -> Any:
    return value.full_tensor() if is_sharded(value) else value


def share_of(value: Any, like: Any) -> Tensor:
    """This rank's part of a value that is whole or sharded in any way, if it were sharded as `like` is."""
    if not is_sharded(like):
        return whole(value)
    if not is_sharded(value):
        return value[_slices(_block_of(like))]
    if value.placements != like.placements:  # as a gradient's are, while it is a sum that the ranks have yet to take
        value = value.redistribute(placements=like.placements)
    return local(value)


def sharded_like(share: Tensor, like: Any) -> Tensor:
    """The inverse of `share_of`. The share may have more dimensions, after those of `like`."""
    if not is_sharded(like):
        return share
    from torch.distributed.tensor import DTensor

    shape = like.shape + share.shape[like.dim() :]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(share, like.device_mesh, like.placements, shape=shape, stride=stride)


class Shards:
    """The ranks that share some tensors. All of them must make it, and call its methods, together."""

    def __init__(self, tensors: Sequence[Tensor], group: Any = None) -> None:
        self.group = group or _group_of(tensors)
        self.tensors = list(tensors)
        self.rank, self.size = self.group.rank(), self.group.size()
        by_rank: list[Any] = [None] * self.size
        dist.all_gather_object(by_rank, list(map(_block_of, tensors)), self.group)
        self._blocks: dict[Tensor, Sequence[Block]] = dict(zip(tensors, zip(*by_rank, strict=True), strict=True))

    def are_of(self, tensors: Sequence[Tensor]) -> bool:
        return list(map(id, tensors)) == list(map(id, self.tensors))

    def copies(self, tensor: Tensor) -> int:
        """How many ranks hold each of its numbers."""
        return max((count for block, count in Counter(self._blocks[tensor]).items() if _size(block)), default=1)

    def is_first_copy(self, tensor: Tensor, rank: int | None = None) -> bool:
        """Whether no lower rank holds the same shard. Only that copy counts in a sum, and is sent."""
        blocks, rank = self._blocks[tensor], self.rank if rank is None else rank
        return blocks.index(blocks[rank]) == rank

    def gather(self, shares: dict[Tensor, Tensor], owners: dict[Tensor, int]) -> dict[Tensor, Tensor]:
        """Brings each value, which is sharded as its key is, whole to that key's owner. Returns this rank's."""
        wholes = {
            key: share.new_empty(key.shape + share.shape[key.dim() :])
            for key, share in shares.items()
            if owners[key] == self.rank
        }
        sent = [
            [share for key, share in shares.items() if owners[key] == rank and self.is_first_copy(key)]
            for rank in range(self.size)
        ]
        received = [
            [self._cut(value, key, rank) for key, value in wholes.items() if self.is_first_copy(key, rank)]
            for rank in range(self.size)
        ]
        self._exchange(sent, received, shares)
        return wholes

    def scatter(self, wholes: dict[Tensor, Tensor], shares: dict[Tensor, Tensor], owners: dict[Tensor, int]) -> None:
        """The inverse of `gather`. It writes into the shares, on each rank that holds a copy."""
        sent = [[self._cut(value, key, rank) for key, value in wholes.items()] for rank in range(self.size)]
        received = [[share for key, share in shares.items() if owners[key] == rank] for rank in range(self.size)]
        self._exchange(sent, received, shares)

    def _cut(self, value: Tensor, key: Tensor, rank: int) -> Tensor:
        return value[_slices(self._blocks[key][rank])]

    def _exchange(self, sent: list[list[Tensor]], received: list[list[Tensor]], shares: dict[Tensor, Tensor]) -> None:
        """One all-to-all for each dtype. The lists have the pieces for each rank, and from each."""
        for source, target in zip(sent[self.rank], received[self.rank], strict=True):
            target.copy_(source)
        sent[self.rank] = received[self.rank] = []
        for dtype, like in {share.dtype: share for share in shares.values()}.items():
            (outgoing, sources, to_each), (incoming, targets, from_each) = (
                _packing([[piece for piece in pieces if piece.dtype == dtype] for pieces in side], like)
                for side in (sent, received)
            )
            for piece, place in sources:
                place.copy_(piece)
            dist.all_to_all_single(incoming, outgoing, from_each, to_each, group=self.group)
            for piece, place in targets:
                piece.copy_(place)


def _packing(by_rank: list[list[Tensor]], like: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]], list[int]]:
    """A buffer for the pieces, each piece with its place there, and each rank's count of numbers."""
    pieces, counts = [piece for own in by_rank for piece in own], [sum(map(Tensor.numel, own)) for own in by_rank]
    buffer = like.new_empty(sum(counts))
    places = buffer.split_with_sizes([piece.numel() for piece in pieces])
    return buffer, [(piece, place.view(piece.shape)) for piece, place in zip(pieces, places, strict=True)], counts


def _block_of(tensor: Any) -> Block:
    if not is_sharded(tensor):
        return tuple((0, length) for length in tensor.shape)
    chunk = tensor.__create_chunk_list__()[0]  # the protocol by which a distributed checkpoint asks the same
    return tuple((start, start + length) for start, length in zip(chunk.offsets, chunk.sizes, strict=True))


def _slices(block: Block) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in block)


def _size(block: Block) -> int:
    return torch.Size(stop - start for start, stop in block).numel()


def _group_of(tensors: Sequence[Any]) -> Any:
    """Returns the process group of the largest mesh if the others lie within it, and else that of all ranks."""
    meshes = {tensor.device_mesh for tensor in tensors if is_sharded(tensor)}
    largest = max(meshes, key=lambda mesh: mesh.size())
    ranks = {rank for mesh in meshes for rank in mesh.mesh.flatten().tolist()}
    if len(ranks) == dist.get_world_size() or len(ranks) > largest.size():
        return dist.group.WORLD
    return largest.get_group() if largest.ndim == 1 else _new_group(dist.group.WORLD, frozenset(ranks))


@cache
def _new_group(world: Any, ranks: frozenset[int]) -> Any:
    return dist.new_group(sorted(ranks), use_local_synchronization=True)
