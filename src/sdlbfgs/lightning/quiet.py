"""Keeps the extra calls of a module's loss, at trial points and in evaluations, out of what the module reports."""

from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric


class Quiet:
    """A context in which `self.log` only notes the names, and the module's torchmetrics keep their state.

    It may be nested.
    """

    def __init__(self, module: nn.Module, callbacks: list[Any]) -> None:
        self.names: set[str] = set()  # the names that would have been logged
        self.values: dict[str, Any] = {}  # the latest of each, if it has no gradient
        self._namespaces = [vars(each) for each in (module, *callbacks)]  # of all that have a `log`
        self._metrics = [each for each in module.modules() if isinstance(each, Metric)]
        self._to_restore: list[tuple[list[Any], list[dict[str, Any]]]] = []  # one entry for each level of nesting

    def __enter__(self) -> None:
        logs = [namespace.get("log") for namespace in self._namespaces]
        states = [_set_aside(metric) for metric in self._metrics]
        self._to_restore.append((logs, states))
        for namespace in self._namespaces:
            namespace["log"] = self._note

    def __exit__(self, *_: object) -> None:
        logs, states = self._to_restore.pop()
        for namespace, log in zip(self._namespaces, logs, strict=True):
            namespace["log"] = log
            if log is None:  # the class's own method shows again
                del namespace["log"]
        for metric, state in zip(self._metrics, states, strict=True):
            vars(metric).update(state)

    def _note(self, name: str, value: Any = None, *_: Any, **__: Any) -> None:
        self.names.add(name)
        if not getattr(value, "requires_grad", False):
            self.values[name] = value


def _set_aside(metric: Metric) -> dict[str, Any]:
    """Gives the metric a copy of its state to update, and returns its attributes as they were."""
    attributes = dict(vars(metric))
    for name, value in metric.metric_state.items():
        vars(metric)[name] = value.clone() if isinstance(value, Tensor) else list(value)
    return attributes
