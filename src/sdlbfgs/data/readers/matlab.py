"""MATLAB files."""

from pathlib import Path
from typing import Any

import scipy.io

from sdlbfgs.errors import UserError


def read_variables(file: Path) -> dict[str, Any]:
    try:
        variables = scipy.io.loadmat(file)
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise UserError(f"{file} is damaged, or is not a MATLAB file.") from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}
