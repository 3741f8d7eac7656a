"""The prediction command."""

import argparse
import os
import sys
from pathlib import Path

from sdlbfgs.errors import UserError


def main() -> None:
    parser = argparse.ArgumentParser(
        "sdlbfgs-predict",
        description="Prints one predicted label a line. If the file has labels, the accuracy goes to stderr.",
    )
    parser.add_argument("run", metavar="RUN", type=Path, help="a run folder, or its checkpoint")
    parser.add_argument("file", metavar="FILE", type=Path, help="examples in any format that dataset=file reads")
    arguments = parser.parse_args()
    from sdlbfgs.prediction.predictor import load_predictor  # after --help, since torch takes seconds to import

    try:
        predictions, accuracy, notes = load_predictor(arguments.run)._predict_and_score(arguments.file)
    except UserError as error:
        sys.exit(f"Error: {error}")
    try:
        for prediction in predictions:
            print(*(prediction if isinstance(prediction, list) else [prediction]))
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if accuracy is not None:
        print(f"accuracy {accuracy:.6f}", file=sys.stderr)
    for note in notes:
        print(f"Note: {note}.", file=sys.stderr)
