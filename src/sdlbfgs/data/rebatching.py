"""Changes a user's loader as little as a run needs: for another batch size, for held-out rows, or for ranks."""

import copy
from collections.abc import Iterator, Sized
from itertools import chain, islice
from typing import Any

import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from sdlbfgs.data.passes import is_stream, twin
from sdlbfgs.errors import UserError
from sdlbfgs.traces import untouched


def rebatched(loader: Any, batch_size: int | None, held_out: frozenset[int], ranks: int) -> Any:
    """Returns the loader itself if it needs no change, and else a copy with other batches from the same sampler.

    `batch_size` counts the examples of all ranks. With none, each rank gets batches of the loader's own size.
    """
    sampler: Any = getattr(loader, "batch_sampler", None)
    if sampler is None:
        if batch_size:
            raise UserError(
                f"batch_size={batch_size} cannot be given to a loader that makes no batches itself. Leave it out."
            )
        return loader
    is_usual = type(sampler) is BatchSampler
    shards_itself = is_stream(loader) or (is_usual and getattr(sampler.sampler, "num_replicas", 1) > 1)
    changed = copy.copy(loader)
    if is_usual and not held_out and (ranks == 1 or shards_itself):
        size = max(batch_size // ranks, 1) if batch_size else sampler.batch_size
        if size == sampler.batch_size:
            return loader
        vars(changed).update(batch_size=size, batch_sampler=BatchSampler(sampler.sampler, size, sampler.drop_last))
    elif batch_size or held_out or ranks > 1:
        size = batch_size or (sampler.batch_size * ranks if is_usual else None)
        vars(changed).update(batch_size=size, batch_sampler=Rebatched(loader, size, held_out, ranks))
    else:
        return loader
    return changed


class Rebatched:
    """Gives this rank's share of the batches that a loader's sampler draws, without the rows that are held out."""

    def __init__(self, loader: DataLoader, batch_size: int | None, held_out: frozenset[int], ranks: int) -> None:
        """Keeps the batches of the loader's batch sampler together, unless there is a `batch_size`."""
        self._source: Any = loader.batch_sampler
        self._most = len(loader.dataset)  # type: ignore[arg-type]
        self._size = batch_size
        self._held_out = held_out
        self._ranks = ranks
        with untouched():
            sizes = list(map(len, self._one_pass(twin(loader).batch_sampler)))
        if not sizes:
            raise UserError("The training loader gives no whole batch. Lower batch_size, or add examples.")
        self._count = len(sizes)
        self.examples = sum(sizes)  # of all ranks, as `batch_size` is
        self.batch_size = max(sizes)
        self.sizes: list[int] = []  # of this rank's shares, in the present pass

    @property
    def sampler(self) -> Any:
        """The sampler to which Lightning tells the epoch."""
        return getattr(self._source, "sampler", None)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[list[Any]]:
        # A random sampler draws more held-out rows in some passes than in others, and an epoch must keep its length.
        batches: list[list[Any]] = []
        while len(batches) < self._count:
            batches += self._one_pass(self._source)
        drawn = [batches[: self._count]]
        rank = 0
        if self._ranks > 1 and dist.is_initialized():
            rank = dist.get_rank()
            dist.broadcast_object_list(drawn)  # each rank has random numbers of its own
        shares = [
            batch[len(batch) * rank // self._ranks : len(batch) * (rank + 1) // self._ranks] for batch in drawn[0]
        ]
        self.sizes = list(map(len, shares))
        for share, batch in zip(shares, drawn[0], strict=True):
            yield share or batch[:1]  # Lightning needs a batch on each rank

    def _one_pass(self, source: Any) -> list[list[Any]]:
        is_usual = type(source) is BatchSampler
        if self._size is None:
            batches: Any = source if isinstance(source, Sized) else islice(source, self._most)
            return [kept for batch in batches if (kept := self._kept(batch))]
        sampler = source.sampler if is_usual else source
        indices = iter(sampler) if is_usual else chain.from_iterable(sampler)
        is_finite = isinstance(sampler, Sized | DistributedSampler)
        kept = self._kept(indices if is_finite else islice(indices, self._most))
        return list(BatchSampler(kept, self._size, drop_last=is_usual and source.drop_last))

    def _kept(self, indices: Any) -> list[Any]:
        return [index for index in indices if not self._held_out or int(index) not in self._held_out]
