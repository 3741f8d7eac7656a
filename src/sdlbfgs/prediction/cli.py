"""Implements the command `sdlbfgs-predict`."""

import argparse
import csv
import sys
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.pipes import surviving_a_closed_pipe
from sdlbfgs.spreadsheet import as_text


@surviving_a_closed_pipe()
def main() -> None:
    parser = argparse.ArgumentParser(
        "sdlbfgs-predict",
        description="Prints one predicted label a line. If the file has labels, the score goes to stderr.",
    )
    parser.add_argument("run", metavar="RUN", type=Path, help="a run folder, or its checkpoint")
    parser.add_argument("file", metavar="FILE", type=Path, help="examples in any format that dataset=file reads")
    parser.add_argument("--probabilities", action="store_true", help="print CSV, with a column for each class")
    arguments = parser.parse_args()
    from sdlbfgs.prediction.predictor import load_predictor  # after --help, since torch takes seconds to import

    try:
        predictor = load_predictor(arguments.run)
        answer = predictor._answer(arguments.file, arguments.probabilities)
    except UserError as error:
        sys.exit(f"Error: {error}")
    if arguments.probabilities:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(map(as_text, predictor.classes or ()))
        writer.writerows([f"{value:.9g}" for value in row] for row in answer.values)
    else:
        for prediction in answer.values:
            outputs = prediction if isinstance(prediction, list) else [prediction]
            print(*outputs)
    sys.stdout.flush()
    for name, value in answer.scores.items():
        print(f"{name} {value:.6f}", file=sys.stderr)
    for kind, remarks in (("Note", answer.notes), ("Warning", answer.warnings)):
        for remark in remarks:
            print(f"{kind}: {remark}.", file=sys.stderr)
