"""Writes the cells of a ranking as short texts, which the page, the terminal, LaTeX and W&B all show alike."""

import math
from typing import Any, NamedTuple

from sdlbfgs.report.metrics import ACCURACIES

_DIGITS_WITHOUT_ERROR = 4
_MOST_DIGITS = 8


class Estimate(NamedTuple):
    """Holds a mean and its standard error, as digits that share a power of ten or a percent sign."""

    digits: str
    power: int = 0
    is_percent: bool = False

    def __str__(self) -> str:
        if not self.is_percent and not self.power:
            return self.digits
        suffix = "%" if self.is_percent else f"e{self.power}"
        return f"({self.digits}){suffix}" if "±" in self.digits else self.digits + suffix


def estimate_of(row: dict[str, Any]) -> Estimate:
    """Rounds a row's mean at the second digit of its standard error."""
    is_percent = row["metric"] in ACCURACIES
    scale = 100 if is_percent else 1
    mean = scale * row["mean"]
    error = scale * row["standard_error"]  # NaN for a single seed
    if math.isnan(mean):
        return Estimate("")
    magnitude = _magnitude(mean or error) if mean or error > 0 else 0
    most_digits = _DIGITS_WITHOUT_ERROR if math.isnan(error) else _MOST_DIGITS
    last_digits_power = magnitude + 1 - most_digits
    if error > 0:
        last_digits_power = max(last_digits_power, _magnitude(error) - 1)
    power = 0 if -3 < magnitude < 4 or is_percent else magnitude
    decimals = max(power - last_digits_power, 0)
    numbers = [mean] if math.isnan(error) else [mean, error]
    digits = " ± ".join(f"{number / 10.0**power:.{decimals}f}" for number in numbers)
    return Estimate(digits, power, is_percent)


def verdict_of(row: dict[str, Any]) -> str:
    """Says whether a row's method differs from the best, or else why there is no test."""
    if row["not_finished"]:
        return f"{row['not_finished']} of {row['seeds']} seeds diverged or failed"
    if not row["rank"]:
        return "not ranked"
    if row["rank"] == 1:
        return "best"
    if not row["differs"]:
        return "not tested"
    finding = "differs" if row["differs"] == "yes" else "no difference found"
    return f"{finding} (p {rounded_p(row)})"


def score_text(score: float) -> str:
    return "" if math.isnan(score) else f"{score:.3f}"


def rounded_p(row: dict[str, Any]) -> str:
    """Returns a row's p-value after its sign, as in `= 0.012` or `< 0.001`."""
    return "< 0.001" if row["p_value"] < 0.001 else f"= {row['p_value']:.2g}"


def _magnitude(number: float) -> int:
    """Returns the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(number)))
