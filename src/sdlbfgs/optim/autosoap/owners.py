"""Each sharded matrix is whitened by one rank, its owner, which alone holds its factors, bases and squares.

So a step sends each momentum to its owner, and each direction back. A saved state has those tensors sharded evenly
instead, and names no owner, so that it can be loaded on any number of ranks.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from sdlbfgs.optim.autosoap import whitening
from sdlbfgs.optim.core.flat import real_shape
from sdlbfgs.optim.core.saving import State
from sdlbfgs.optim.core.shards import Shards, is_sharded, local, whole


def layout_if_owned(tensor: Tensor) -> whitening.Layout | None:
    return whitening.layout_of(real_shape(tensor)) if is_sharded(tensor) else None


def assign(state: State, shards: Shards) -> None:
    """Gives the matrices that have no owner to the ranks that hold least, the largest first.

    An owner gets what was saved of the matrix, if anything was, and else a new state.
    """
    layouts = {tensor: layout for tensor in shards.tensors if state.get(tensor) and (layout := layout_if_owned(tensor))}
    loads = [0] * shards.size
    for tensor in sorted(layouts, key=lambda tensor: ("owner" not in state[tensor], -layouts[tensor].numbers)):
        entry, layout = state[tensor], layouts[tensor]
        if "owner" not in entry:
            saved = {key: whole(entry.pop(key)) for key in layout.state_shapes if key in entry}
            entry["owner"] = loads.index(min(loads))
            if entry["owner"] == shards.rank:
                entry.update(saved or whitening.new_state(layout, local(entry["momentum"])))
            else:  # torch loads from a flattened state only the keys that it finds here
                entry.update(dict.fromkeys(layout.state_shapes, local(entry["momentum"]).new_empty(0)))
        loads[entry["owner"]] += layout.numbers


def unowned(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns a saved entry without the empty "owner" that torch adds when it reads a flattened state."""
    return {key: value for key, value in saved.items() if key != "owner"}


def whiten_(jobs: dict[Tensor, whitening.Job], shards: Shards | None) -> None:
    """`jobs` has this rank's share of each parameter's momentum."""
    owners = {tensor: job.state["owner"] for tensor, job in jobs.items() if "owner" in job.state}
    unowned = [job for tensor, job in jobs.items() if tensor not in owners]
    if not (shards and owners):
        whitening.whiten_(unowned)
        return
    shares = {tensor: jobs[tensor].update for tensor in owners}
    wholes = shards.gather(shares, owners)
    whitening.whiten_(unowned + [jobs[tensor]._replace(update=update) for tensor, update in wholes.items()])
    shards.scatter(wholes, shares, owners)


def spread(tensors: Sequence[Tensor], saved: dict[int, dict[str, Any]], shards: Shards) -> None:
    """Turns what the owners hold, in a copy of the state, into `DTensor`s. All ranks must call it."""
    from torch.distributed.tensor import Shard, empty

    wholes: dict[Tensor, Tensor] = {}
    owners: dict[Tensor, int] = {}
    for number, entry in saved.items():
        if "owner" in entry and (layout := layout_if_owned(tensors[number])):
            owner, like = entry.pop("owner"), entry["momentum"]
            for key, shape in layout.state_shapes.items():
                placements = [Shard(1)] * like.device_mesh.ndim
                even = empty(shape, dtype=like.dtype, device_mesh=like.device_mesh, placements=placements)
                if owner == shards.rank:
                    wholes[even] = entry.pop(key)
                entry[key], owners[even] = even, owner
    if owners:
        Shards(list(owners), shards.group).scatter(wholes, {even: local(even) for even in owners}, owners)
