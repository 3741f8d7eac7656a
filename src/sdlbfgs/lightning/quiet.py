"""Keeps the extra calls of a module's loss, at trial points and in evaluations, out of what the module reports."""

from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric


class Quiet:
    """A context in which `self.log` only notes the names, and the module's torchmetrics keep their state."""

    def __init__(self, module: nn.Module, callbacks: list[Any]) -> None:
        self.names: set[str] = set()  # that would have been logged
        self._speakers = [vars(each) for each in (module, *callbacks)]
        self._metrics = [each for each in module.modules() if isinstance(each, Metric)]
        self._outer: list[tuple[list[Any], list[dict[str, Any]]]] = []

    def __enter__(self) -> None:
        self._outer.append(([each.get("log") for each in self._speakers], list(map(_set_aside, self._metrics))))
        for attributes in self._speakers:
            attributes["log"] = self._note

    def __exit__(self, *_: object) -> None:
        logs, states = self._outer.pop()
        for attributes, log in zip(self._speakers, logs, strict=True):
            attributes["log"] = log
            if log is None:
                del attributes["log"]
        for metric, state in zip(self._metrics, states, strict=True):
            vars(metric).update(state)

    def _note(self, name: str, *_: Any, **__: Any) -> None:
        self.names.add(name)


def _set_aside(metric: Metric) -> dict[str, Any]:
    """Gives the metric a copy of its state to update, and returns its attributes as they were."""
    attributes = dict(vars(metric))
    for name, value in metric.metric_state.items():
        vars(metric)[name] = value.clone() if isinstance(value, Tensor) else list(value)
    return attributes
