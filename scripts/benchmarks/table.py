"""Prints the summary.csv and scores.csv of a sweep's report as the tables of the docs."""

import csv
import sys
from pathlib import Path

SUMMARY = {
    "dataset": ("Problem", ""),
    "method": ("Method", ""),
    "setting": ("Setting", ""),
    "mean": ("Mean", ".5g"),
    "standard_error": ("Standard error", ".2g"),
    "differs": ("Differs from the best", ""),
    "value": ("Median", ".4g"),
    "least": ("Least", ".4g"),
    "greatest": ("Greatest", ".4g"),
    "test_loss": ("Test loss", ".3g"),
    "test_error": ("Test error", ".1e"),
    "test_accuracy": ("Test accuracy", ".2%"),
    "seconds": ("Seconds", ".1f"),
    "seconds_to_target": ("Seconds to the target", ".1f"),
}
SCORES = {
    "method": ("Method", ""),
    "problems": ("Problems", ""),
    "reached": ("Targets reached", ""),
    "sfo_score": ("Score in SFO calls", ".2f"),
    "seconds_score": ("Score in seconds", ".2f"),
}


def table(file: Path, columns: dict[str, tuple[str, str]]) -> None:
    rows = list(csv.DictReader(file.read_text("utf-8").splitlines()))
    shown = {name: column for name, column in columns.items() if any(row[name] for row in rows)}
    print(f"\n| {' | '.join(title for title, _ in shown.values())} |\n|{' --- |' * len(shown)}")
    for before, row in zip([{}, *rows], rows, strict=False):
        row = row | {"dataset": ""} if before.get("dataset") == row.get("dataset") else row
        cells = (
            format(float(row[name]), spec) if spec and row[name] else row[name] for name, (_, spec) in shown.items()
        )
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    table(Path(sys.argv[1]) / "report" / "summary.csv", SUMMARY)
    table(Path(sys.argv[1]) / "report" / "scores.csv", SCORES)
