"""Implements the command `sdlbfgs-report`."""

import argparse
import sys
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.report.contents import Choice
from sdlbfgs.report.page import build_report
from sdlbfgs.report.wandb_report import publish


def main() -> None:
    parser = argparse.ArgumentParser(
        "sdlbfgs-report", description="Builds DIR/report/index.html from the runs under DIR."
    )
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--methods", metavar="A,B", help="report on these methods alone")
    parser.add_argument("--metric", metavar="NAME", help="rank by this column (default: the runs' tune.metric)")
    parser.add_argument("--mode", choices=("min", "max"), help="the direction of a metric that your module logs")
    parser.add_argument("--wandb", action="store_true", help="also publish the panels as a W&B report")
    parser.add_argument("--entity", help="the W&B user or team (default: that of the runs)")
    parser.add_argument("--project", help="the W&B project (default: that of the runs)")
    arguments = parser.parse_args()
    names = (arguments.methods or "").split(",")
    methods = tuple(name.strip() for name in names if name.strip())
    choice = Choice(methods, arguments.metric, arguments.mode)
    try:
        print(f"The report is {build_report(arguments.folder, choice)}")
        if arguments.wandb:
            print(f"The W&B report is {publish(arguments.folder, arguments.entity, arguments.project, choice)}")
    except UserError as error:
        sys.exit(f"Error: {error}")
