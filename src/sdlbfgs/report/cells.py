"""The cells of a ranking as short texts, which the page, the terminal, LaTeX and W&B all show alike."""

import math
from typing import Any, NamedTuple

from sdlbfgs.report.metrics import ACCURACIES

_DIGITS_WITHOUT_ERROR = 4
_MOST_DIGITS = 8


class Estimate(NamedTuple):
    """A mean and its standard error, as digits that share a power of ten or a percent sign."""

    digits: str
    power: int = 0
    is_percent: bool = False

    def __str__(self) -> str:
        suffix = "%" if self.is_percent else f"e{self.power}" if self.power else ""
        return f"({self.digits}){suffix}" if suffix and "±" in self.digits else self.digits + suffix


def estimate_of(row: dict[str, Any]) -> Estimate:
    """Rounds a row's mean at the second digit of its standard error."""
    is_percent = row["metric"] in ACCURACIES
    mean, error = (row[name] * (100 if is_percent else 1) for name in ("mean", "standard_error"))
    if math.isnan(mean):
        return Estimate("")
    magnitude = _magnitude(mean or error) if mean or error > 0 else 0
    last = magnitude + 1 - (_DIGITS_WITHOUT_ERROR if math.isnan(error) else _MOST_DIGITS)  # the last digit's power
    if error > 0:
        last = max(last, _magnitude(error) - 1)
    power = 0 if -3 < magnitude < 4 or is_percent else magnitude
    numbers = [mean] if math.isnan(error) else [mean, error]
    digits = " ± ".join(f"{number / 10.0**power:.{max(power - last, 0)}f}" for number in numbers)
    return Estimate(digits, power, is_percent)


def verdict_of(row: dict[str, Any]) -> str:
    """Says whether a row's method differs from the best, or else why there is no test."""
    if row["not_finished"]:
        return f"{row['not_finished']} of {row['seeds']} seeds diverged or failed"
    if row["rank"] in (1, ""):
        return "best" if row["rank"] else "not ranked"
    if not row["differs"]:
        return "not tested"
    return f"{'differs' if row['differs'] == 'yes' else 'no difference found'} (p {rounded_p(row)})"


def rounded_p(row: dict[str, Any]) -> str:
    """Returns a row's p-value after its sign, as in `= 0.012` or `< 0.001`."""
    return "< 0.001" if row["p_value"] < 0.001 else f"= {row['p_value']:.2g}"


def _magnitude(number: float) -> int:
    return math.floor(math.log10(abs(number)))
