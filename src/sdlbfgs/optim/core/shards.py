"""Tells which rank holds which shard of a `DTensor`, as FSDP2 and tensor parallelism make them, and moves shards.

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
    """Raises for the parameters of a framework that flattens them into buffers of its own."""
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
    """Returns this rank's shard, with no copy. A plain tensor is returned as it is."""
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def whole(value: Any) -> Any:
    """Gathers a sharded tensor from all ranks. Any other value is returned as it is."""
    return value.full_tensor() if is_sharded(value) else value


def share_of(value: Any, like: Any) -> Tensor:
    """Returns the part of a value that this rank would hold, if the value were sharded as `like` is."""
    if not is_sharded(like):
        return whole(value)
    if not is_sharded(value):
        return value[_slices(_block_of(like))]
    if value.placements != like.placements:  # a gradient may be a sum that the ranks have yet to take
        value = value.redistribute(placements=like.placements)
    return local(value)


def sharded_like(share: Tensor, like: Any) -> Tensor:
    """Wraps this rank's share as a tensor that is sharded as `like` is. It may have more dimensions, at the end."""
    if not is_sharded(like):
        return share
    from torch.distributed.tensor import DTensor

    shape = like.shape + share.shape[like.dim() :]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(share, like.device_mesh, like.placements, shape=shape, stride=stride)


class Shards:
    """Knows which rank holds which shard of some tensors. All ranks must create it, and move shards, together."""

    def __init__(self, tensors: Sequence[Tensor], group: Any = None) -> None:
        self.group = group or _group_of(tensors)
        self.tensors = list(tensors)
        self.rank = self.group.rank()
        self.size = self.group.size()
        by_rank: list[Any] = [None] * self.size
        dist.all_gather_object(by_rank, list(map(_block_of, tensors)), self.group)
        by_tensor = zip(*by_rank, strict=True)
        self._blocks: dict[Tensor, Sequence[Block]] = dict(zip(tensors, by_tensor, strict=True))  # one for each rank

    def are_of(self, tensors: Sequence[Tensor]) -> bool:
        return list(map(id, tensors)) == list(map(id, self.tensors))

    def copies(self, tensor: Tensor) -> int:
        """Returns how many ranks hold each of the tensor's numbers."""
        holders = Counter(self._blocks[tensor])
        return max((count for block, count in holders.items() if _size(block)), default=1)

    def is_first_copy(self, tensor: Tensor, rank: int | None = None) -> bool:
        """Tells whether no lower rank holds the same shard. Only that copy counts in a sum, and is sent."""
        if rank is None:
            rank = self.rank
        blocks = self._blocks[tensor]
        return blocks.index(blocks[rank]) == rank

    def gather(self, shares: dict[Tensor, Tensor], owners: dict[Tensor, int]) -> dict[Tensor, Tensor]:
        """Gathers each value on the rank that owns its key, and returns the whole values that this rank owns.

        The keys are parameters, and each value is sharded as its key is.
        """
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
        """Undoes `gather`: writes the owners' whole values into the shares, on each rank that holds a copy."""
        sent = [[self._cut(value, key, rank) for key, value in wholes.items()] for rank in range(self.size)]
        received = [[share for key, share in shares.items() if owners[key] == rank] for rank in range(self.size)]
        self._exchange(sent, received, shares)

    def _cut(self, value: Tensor, key: Tensor, rank: int) -> Tensor:
        """Returns a view of the part of a whole value that `rank` holds of `key`."""
        return value[_slices(self._blocks[key][rank])]

    def _exchange(self, sent: list[list[Tensor]], received: list[list[Tensor]], shares: dict[Tensor, Tensor]) -> None:
        """Sends `sent[rank]` to each rank and fills `received[rank]` from it, by one all-to-all for each dtype."""
        for source, target in zip(sent[self.rank], received[self.rank], strict=True):
            target.copy_(source)
        sent[self.rank] = received[self.rank] = []
        one_of_each_dtype = {share.dtype: share for share in shares.values()}
        for like in one_of_each_dtype.values():
            outgoing = _Buffer(sent, like)
            incoming = _Buffer(received, like)
            outgoing.pack()
            dist.all_to_all_single(incoming.flat, outgoing.flat, incoming.counts, outgoing.counts, group=self.group)
            incoming.unpack()


class _Buffer:
    """One flat tensor with a place for each rank's pieces, as far as they have the dtype of `like`."""

    def __init__(self, by_rank: list[list[Tensor]], like: Tensor) -> None:
        self._pieces: list[Tensor] = []
        self.counts = []  # of numbers, for each rank
        for pieces in by_rank:
            matching = [piece for piece in pieces if piece.dtype == like.dtype]
            self._pieces += matching
            self.counts.append(sum(map(Tensor.numel, matching)))
        self.flat = like.new_empty(sum(self.counts))
        self._places = self.flat.split_with_sizes([piece.numel() for piece in self._pieces])

    def pack(self) -> None:
        for piece, place in zip(self._pieces, self._places, strict=True):
            place.view(piece.shape).copy_(piece)

    def unpack(self) -> None:
        for piece, place in zip(self._pieces, self._places, strict=True):
            piece.copy_(place.view(piece.shape))


def _block_of(tensor: Any) -> Block:
    """Returns the place of this rank's shard within the whole tensor."""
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
    """Returns a process group of these ranks. `world` is only a key, so that a new world gets a new group."""
    return dist.new_group(sorted(ranks), use_local_synchronization=True)
