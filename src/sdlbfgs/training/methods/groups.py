"""Takes over from the module's own optimizer what it trains: the parameters, their groups, and the groups' rates."""

import math
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from sdlbfgs.errors import UserError


class Group(NamedTuple):
    """Parameters that share a step size."""

    params: list[Tensor]
    ratio: float = 1.0  # of their step size to the config's
    may_decay: bool = True


def groups_like(optimizer: Optimizer, module: nn.Module) -> list[Group]:
    """Returns the optimizer's groups. The one with the highest rate gets the config's `lr`."""
    theirs = [group for group in optimizer.param_groups if group["params"]]
    own = set(module.parameters())
    if not all(parameter in own for group in theirs for parameter in group["params"]):
        raise UserError(
            "configure_optimizers trains a tensor that is no parameter of the module, so no checkpoint would have it. "
            "Make it one, or use optimizer=own."
        )
    rates = [float(group.get("initial_lr", group.get("lr")) or 0) for group in theirs]  # a scheduler has changed `lr`
    some_decay = any(group.get("weight_decay") for group in theirs)
    return [
        Group(
            list(group["params"]),
            rate / max(rates) if any(rates) else 1.0,
            bool(group.get("weight_decay")) or not some_decay,
        )
        for group, rate in zip(theirs, rates, strict=True)
    ]


def places_of(optimizer: Optimizer, module: nn.Module) -> list[list[int]]:
    """Returns each group's parameters by their numbers in the module, for a checkpoint."""
    numbers = {parameter: number for number, parameter in enumerate(module.parameters())}
    return [[numbers[parameter] for parameter in group["params"]] for group in optimizer.param_groups]


def groups_at(places: list[list[int]], module: nn.Module) -> list[Group]:
    """Returns the groups that a checkpoint names. Their rates and decays come with the rest of its state."""
    parameters = list(module.parameters())
    return [Group([parameters[number] for number in numbers]) for numbers in places]


class GroupRates:
    """Sets the groups' step sizes in their ratios. A callback may change those, or add a group, at any time."""

    def __init__(self, optimizer: Optimizer, groups: list[Group]) -> None:
        self._optimizer = optimizer
        self.ratios = [1.0] * len(optimizer.param_groups)
        if len(groups) == len(optimizer.param_groups) > 1:
            self.ratios = [group.ratio for group in groups]
            for group, settings in zip(groups, optimizer.param_groups, strict=True):
                if settings.get("lr"):
                    settings["lr"] *= group.ratio
                if not group.may_decay and "weight_decay" in settings:
                    settings["weight_decay"] = 0.0

    def set(self, step_size: float) -> None:
        groups = self._optimizer.param_groups
        if len(groups) > 1:
            self._follow_changes(groups)
        for group, ratio in zip(groups, self.ratios, strict=True):
            group["lr"] = step_size * ratio

    def _follow_changes(self, groups: list[dict[str, Any]]) -> None:
        """Takes new ratios from the rates as they stand, beside the first group that has one."""
        self.ratios += [1.0] * (len(groups) - len(self.ratios))
        anchor = next((k for k, ratio in enumerate(self.ratios) if ratio), 0)
        if not groups[anchor]["lr"]:
            return
        for number, group in enumerate(groups):
            ratio = self.ratios[anchor] * group["lr"] / groups[anchor]["lr"]
            if not math.isclose(ratio, self.ratios[number]):
                self.ratios[number] = ratio


class RunSchedule(LRScheduler):
    """Stands for one of the module's schedulers. It tells the run's own rates, and its `step` leaves them alone."""

    def __init__(self, theirs: Any, optimizer: Optimizer) -> None:
        self._theirs = theirs
        self.optimizer = optimizer

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_theirs"), name)

    def get_last_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]

    get_lr = get_last_lr

    def step(self, *_: Any, **__: Any) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass
