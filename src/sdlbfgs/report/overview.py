"""Makes the one table of methods by problems, which the page, the terminal, LaTeX and a CSV file show."""

from dataclasses import dataclass
from typing import Any

from sdlbfgs.report.cells import estimate_of
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.spreadsheet import to_csv

RankingRow = dict[str, Any]


@dataclass
class Overview:
    """Holds each method's row in each problem's ranking, or None where it did not run."""

    rankings: list[Ranking]
    rows: dict[str, list[RankingRow | None]]  # by the method

    def texts(self) -> list[list[str]]:
        """Returns the table's cells, from its head on."""
        head = ["method", *(f"{ranking.title} ({ranking.label})" for ranking in self.rankings)]
        return [head, *([method, *map(cell_text, cells)] for method, cells in self.rows.items())]

    def csv(self) -> bytes:
        head, *lines = self.texts()
        return to_csv([dict(zip(head, line, strict=True)) for line in lines], tuple(head))


def overview_of(rankings: list[Ranking], methods: list[str]) -> Overview:
    """Returns the table, with the methods in the given order."""
    by_method = [{row["method"]: row for row in ranking.rows} for ranking in rankings]
    return Overview(rankings, {method: [rows.get(method) for rows in by_method] for method in methods})


def cell_text(row: RankingRow | None) -> str:
    """Returns a mean with its standard error, or else why there is none."""
    if row is None:
        return ""
    return str(estimate_of(row)) or ("diverged or failed" if row["not_finished"] else "not ranked")
