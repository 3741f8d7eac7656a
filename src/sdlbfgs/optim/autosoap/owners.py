"""Gives each sharded matrix to one rank, its owner, which whitens it and alone holds its factors, bases and squares.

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
    """Returns the layout of a tensor that needs an owner, which is a sharded one that is whitened, and else None."""
    return whitening.layout_of(real_shape(tensor)) if is_sharded(tensor) else None


def assign(state: State, shards: Shards) -> None:
    """Gives the matrices that have no owner to the ranks that hold least, the largest first.

    An owner gets what was saved of the matrix, if anything was, and else a new state.
    """
    layouts = {}
    for tensor in shards.tensors:
        if state.get(tensor) and (layout := layout_if_owned(tensor)):
            layouts[tensor] = layout
    loads = [0] * shards.size
    # The matrices that have an owner come first, so that their loads count.
    for tensor in sorted(layouts, key=lambda tensor: ("owner" not in state[tensor], -layouts[tensor].state_size)):
        entry = state[tensor]
        layout = layouts[tensor]
        if "owner" not in entry:
            saved = {key: whole(entry.pop(key)) for key in layout.state_shapes if key in entry}
            entry["owner"] = loads.index(min(loads))
            if entry["owner"] == shards.rank:
                entry.update(saved or whitening.new_state(layout, local(entry["momentum"])))
            else:  # torch loads from a flattened state only the keys that it finds here
                entry.update(dict.fromkeys(layout.state_shapes, local(entry["momentum"]).new_empty(0)))
        loads[entry["owner"]] += layout.state_size


def without_owner(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns a saved entry without the empty "owner" that torch adds when it reads a flattened state."""
    return {key: value for key, value in saved.items() if key != "owner"}


def whiten_(tasks: dict[Tensor, whitening.MatrixTask], shards: Shards | None) -> None:
    """Replaces this rank's share of each parameter's momentum by its share of the direction."""
    owners = {tensor: task.state["owner"] for tensor, task in tasks.items() if "owner" in task.state}
    unsharded = [task for tensor, task in tasks.items() if tensor not in owners]
    if not (shards and owners):
        whitening.whiten_(unsharded)
        return
    shares = {tensor: tasks[tensor].update for tensor in owners}
    wholes = shards.gather(shares, owners)
    gathered = [tasks[tensor]._replace(update=update) for tensor, update in wholes.items()]
    whitening.whiten_(unsharded + gathered)
    shards.scatter(wholes, shares, owners)


def spread(tensors: Sequence[Tensor], saved: dict[int, dict[str, Any]], shards: Shards) -> None:
    """Turns what the owners hold, in a copy of the state, into `DTensor`s. All ranks must call it."""
    from torch.distributed.tensor import Shard, empty

    wholes: dict[Tensor, Tensor] = {}
    owners: dict[Tensor, int] = {}
    for number, entry in saved.items():
        if "owner" in entry and (layout := layout_if_owned(tensors[number])):
            owner = entry.pop("owner")
            like = entry["momentum"]
            for key, shape in layout.state_shapes.items():
                placements = [Shard(1)] * like.device_mesh.ndim
                even = empty(shape, dtype=like.dtype, device_mesh=like.device_mesh, placements=placements)
                if owner == shards.rank:
                    wholes[even] = entry.pop(key)
                entry[key] = even
                owners[even] = owner
    if owners:
        shares = {even: local(even) for even in owners}
        Shards(list(owners), shards.group).scatter(wholes, shares, owners)
