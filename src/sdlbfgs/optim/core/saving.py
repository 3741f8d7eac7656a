"""Adds a format version and a check of the shapes to torch's saving and loading, and keeps the state's precision."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer

from sdlbfgs.optim.core.refusals import check_origin, check_shapes, named_shapes
from sdlbfgs.optim.core.shards import refuse_flattened

FORMAT_VERSION = 2
State = dict[Tensor, dict[str, Any]]


class VersionedOptimizer(Optimizer):
    """A torch optimizer whose saved state names its class and its format.

    Each parameter group names them too, since a distributed checkpoint keeps only the state and the groups.
    """

    _method: str  # names the class in saved state

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds a parameter group, as in torch. A group that is refused changes nothing."""
        super().add_param_group(param_group)
        group = self.param_groups.pop()  # so that a refused group does not stay
        self._check_added(group)
        group.update(self._origin())
        self.param_groups.append(group)

    def _check_added(self, group: dict[str, Any]) -> None:
        """Raises if this optimizer cannot take a group, whose defaults torch has filled in."""
        refuse_flattened(group["params"])

    def state_dict(self) -> dict[str, Any]:
        """Returns a copy of the state, which later steps leave as it is."""
        with self.register_state_dict_post_hook(lambda _, saved: self._completed(saved), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Loads a state, whose settings replace the constructor's as in torch. A refused state changes nothing."""
        state: State = {}

        def set_aside(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            """Keeps the state from torch, which would cast it to the parameters' dtypes."""
            with torch.inference_mode(False), torch.no_grad():
                groups, saved_state = self._read(saved)
            state.update(saved_state)
            return {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(state), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores a copy or a pickle, and refuses one of a later format."""
        super().__setstate__({key: value for key, value in state.items() if key != "saved"})
        if "saved" in state:  # a pickle of format 1 has its state there
            self.load_state_dict(super().state_dict() | state["saved"])
        if self.param_groups:
            check_origin(self.param_groups[0], self._method, FORMAT_VERSION)

    def _origin(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "method": self._method}

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _completed(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Returns torch's state dict with its tensors copied, and with the origin and the parameters' shapes."""
        shapes = [shape for _, shape in named_shapes(self.param_groups, frozen_too=True)]
        with torch.no_grad():
            return saved | self._origin() | {"state": self._copied(saved["state"]), "shapes": shapes}

    def _copied(self, state: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
        return {number: _copy_of_entry(entry) for number, entry in state.items()}

    def _read(self, saved: dict[str, Any]) -> tuple[list[dict[str, Any]], State]:
        """Checks a state dict of any format, and returns its groups and its state for this optimizer's parameters."""
        first_group: dict[str, Any] = next(iter(saved.get("param_groups", ())), {})
        origin = saved if "method" in saved else first_group
        check_origin(origin, self._method, FORMAT_VERSION)
        if origin["format_version"] == 1:
            groups, state = self._migrated(saved)
        else:
            if "shapes" in saved:
                check_shapes(named_shapes(self.param_groups, frozen_too=True), saved["shapes"])
            groups = saved["param_groups"]
            keys = [key for group in groups for key in group["params"]]
            pairs = zip(self._tensors(), keys, strict=False)  # torch itself refuses groups of other sizes
            state = {tensor: saved["state"][key] for tensor, key in pairs if saved["state"].get(key)}
        return self._adopted([group | self._origin() for group in groups], state)

    def _migrated(self, saved: dict[str, Any]) -> tuple[list[dict[str, Any]], State]:
        """Returns the groups and the state of a state dict of format 1, in the present format."""
        raise NotImplementedError

    def _adopted(self, groups: list[dict[str, Any]], state: State) -> tuple[list[dict[str, Any]], State]:
        """Returns the saved groups and state, fitted to this optimizer. It changes neither them nor the optimizer."""
        raise NotImplementedError


def _copy_of_entry(entry: dict[str, Any]) -> dict[str, Any]:
    """Returns one parameter's state with each tensor copied, so that none is a view of a larger buffer."""
    return {
        key: value.clone(memory_format=torch.contiguous_format) if isinstance(value, Tensor) else value
        for key, value in entry.items()
    }
