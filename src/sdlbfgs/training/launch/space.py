"""Checks a method's search space, and draws a study's quasi-random settings from it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sdlbfgs.command_line import hydra_value
from sdlbfgs.errors import UserError

KINDS = ("log", "uniform", "choice")
_OF_THE_RUN = (
    "schedule",
    "batch_size",
    "model",
    "dataset",
    "trainer",
    "callbacks",
)  # which a space may have beside the optimizer's own keys
_LEAST_DIGITS = 3
# These keys come first, and the sequence has one width. So methods that share them are equally lucky in their draws.
_COMMON = ("lr", "betas.0", "betas.1", "weight_decay")
_WIDTH = 16


@dataclass(frozen=True)
class Dimension:
    """Describes one key of a search space, with its two bounds or its choices."""

    key: str  # as on the command line, such as optimizer.lr
    kind: str
    values: list[Any]
    is_whole: bool = False

    def at(self, position: float) -> Any:
        """Returns the value at a position from 0 to below 1. A number is rounded, so that a command can be read."""
        if self.kind == "choice":
            return self.values[int(position * len(self.values))]
        low, high = self.values
        value = low * (high / low) ** position if self.kind == "log" else low + position * (high - low)
        if self.is_whole:
            return round(value)
        relative_width = (high - low) / max(abs(low), abs(high))
        digits = max(_LEAST_DIGITS, 2 - math.floor(math.log10(relative_width)))  # a narrow range needs more
        rounded = float(f"{value:.{digits}g}")
        return float(min(max(rounded, low), high))


def dimensions_of(search: dict[str, Any], config: dict[str, Any], usual: Callable[[str], Any]) -> list[Dimension]:
    """Checks a space as the user wrote it, and puts its keys in a fixed order. `usual` gives a key's present value."""
    entries = _entries(search)
    given = {name for name, entry in entries.items() if entry is not None}
    names = [name for name in _COMMON if name in given] + sorted(given.difference(_COMMON))
    return [_dimension(name, entries[name], config, usual) for name in names]


def points(own: list[Dimension], shared: list[Dimension]) -> Iterator[list[Any]]:
    """Yields the values of a scrambled Sobol sequence, whose first points cover each range evenly.

    The keys that all methods share take its last coordinates, so that they all try the same values there.
    """
    from scipy.stats import qmc

    sequence = qmc.Sobol(max(len(own) + len(shared), _WIDTH), seed=0)
    while True:
        (positions,) = sequence.random(1).tolist()
        pairs = (*zip(own, positions, strict=False), *zip(shared, reversed(positions), strict=False))
        yield [dimension.at(position) for dimension, position in pairs]


def _entries(search: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns a space under dotted names. The command line nests them, as in `model: {dropout: {uniform: [0, 1]}}`."""
    entries: dict[str, Any] = {}
    for name, entry in search.items():
        is_section = isinstance(entry, dict) and entry and entry.keys().isdisjoint(KINDS)
        if is_section and all(isinstance(each, dict | None) for each in entry.values()):
            entries |= _entries(entry, f"{prefix}{name}.")
        else:
            entries[f"{prefix}{name}"] = entry
    return entries


def value_in(config: Any, key: str) -> Any:
    """Returns the value of a dotted key, in which a number is a place in a list. Raises KeyError if there is none."""
    for word in key.split("."):
        if isinstance(config, list):
            config = {str(place): item for place, item in enumerate(config)}
        if not isinstance(config, dict):
            raise KeyError(key)
        config = config[word]
    return config


def has_key(config: dict[str, Any], key: str) -> bool:
    try:
        value_in(config, key)
    except KeyError:
        return False
    return True


def _dimension(name: str, entry: Any, config: dict[str, Any], usual: Callable[[str], Any]) -> Dimension:
    """Checks one entry of a search space, such as `lr: {log: [0.1, 1]}`, and returns its dimension."""
    where = f"In the search space of {config['optimizer']['name']}, {name}"
    given = {kind: values for kind, values in entry.items() if values is not None} if isinstance(entry, dict) else {}
    kind, values = next(iter(given.items()), (None, None))
    if len(given) != 1 or kind not in KINDS or not isinstance(values, list) or not values:
        raise UserError(
            f"{where} is {hydra_value(entry)}. Write one of {{log: [low, high]}}, {{uniform: [low, high]}} and "
            "{choice: [a, b]}."
        )
    first_word = name.partition(".")[0]
    has_section = first_word == "optimizer" or (first_word in _OF_THE_RUN and first_word not in config["optimizer"])
    key = name if has_section else f"optimizer.{name}"
    if kind == "choice":
        return Dimension(key, kind, values)
    are_numbers = all(type(value) in (int, float) and math.isfinite(value) for value in values)
    if len(values) != 2 or not are_numbers or values[0] >= values[1]:
        raise UserError(f"{where} has the range {hydra_value(values)}. Give two numbers, the lower one first.")
    if kind == "log" and values[0] <= 0:
        raise UserError(
            f"{where} has the logarithmic range {hydra_value(values)}, which cannot hold 0 or less. Raise its lower "
            "bound above 0, or write uniform in place of log."
        )
    present = usual(key)
    if key.startswith(("optimizer.", "schedule.")):
        is_count = type(present) is int and present > 1  # 0 and 1 are often written for real numbers
    else:
        is_count = not isinstance(present, float) and (values[0] >= 1 or (type(present) is int and values[1] > 1))
    return Dimension(key, kind, values, is_whole=is_count and all(type(value) is int for value in values))
