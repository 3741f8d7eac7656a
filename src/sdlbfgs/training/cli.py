"""Implements the command `sdlbfgs-train`."""

import sys

from sdlbfgs.errors import UserError
from sdlbfgs.pipes import surviving_a_closed_pipe
from sdlbfgs.training.launch.command import NotFinished, execute


@surviving_a_closed_pipe()
def main() -> None:
    try:
        execute(sys.argv[1:])
    except NotFinished:
        sys.exit(1)
    except UserError as error:
        sys.exit(f"Error: {str(error).strip().splitlines()[0]}")
    except KeyboardInterrupt as interrupt:
        sys.exit(str(interrupt) or "Interrupted. Nothing was lost; run the same command again.")
