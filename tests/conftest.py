import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


@pytest.fixture
def real_data():
    """Returns the data folder if it has the named file, and skips the test if not."""

    def find(name):
        folder = os.environ.get("SDLBFGS_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"needs {name} in the folder that SDLBFGS_DATA names")
        return Path(folder)

    return find
