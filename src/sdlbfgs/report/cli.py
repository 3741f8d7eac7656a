"""Implements the command `sdlbfgs-report`."""

import argparse
import sys
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.pipes import surviving_a_closed_pipe
from sdlbfgs.report.contents import Choice
from sdlbfgs.report.page import build_report
from sdlbfgs.report.wandb_report import publish


@surviving_a_closed_pipe()
def main() -> None:
    parser = argparse.ArgumentParser(
        "sdlbfgs-report", description="Builds DIR/report/index.html from the runs under DIR."
    )
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--methods", metavar="A,B", help="report on these methods alone")
    parser.add_argument(
        "--metric",
        metavar="A,B",
        action="append",
        help="write a report by each of these columns, in a folder of its own",
    )
    parser.add_argument("--mode", choices=("min", "max"), help="the direction of a metric that your module logs")
    parser.add_argument("--title", help="the heading of the page")
    parser.add_argument(
        "--label", metavar="OLD=NEW", action="append", default=[], help="rename a method, a problem or a metric"
    )
    parser.add_argument("--wandb", action="store_true", help="also publish the panels as a W&B report")
    parser.add_argument("--entity", help="the W&B user or team (default: that of the runs)")
    parser.add_argument("--project", help="the W&B project (default: that of the runs)")
    arguments = parser.parse_args()
    try:
        labels = dict(map(_label, arguments.label))
        metrics: list[str | None] = [name for words in arguments.metric or () for name in _names(words)]
        for metric in metrics or [None]:
            choice = Choice(_names(arguments.methods or ""), metric, arguments.mode, arguments.title, labels)
            print(f"The report is {build_report(arguments.folder, choice)}")
            if arguments.wandb:
                print(f"The W&B report is {publish(arguments.folder, arguments.entity, arguments.project, choice)}")
    except UserError as error:
        sys.exit(f"Error: {error}")


def _names(words: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in words.split(",") if name.strip())


def _label(argument: str) -> tuple[str, str]:
    """Splits `OLD=NEW` at its last sign, since a method's name may have one. `OLD==NEW` lets the label have some."""
    old, _, new = argument.partition("==") if "==" in argument else argument.rpartition("=")
    if not (old and new):
        raise UserError(f"Cannot read --label {argument!r}. Write OLD=NEW, as in --label 'own=Our recipe'.")
    return old, new
