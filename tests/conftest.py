import itertools
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from running import SMALL, train_in_process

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


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    """A test that forgot its data or its loopback server fails here, and reaches no other host."""
    import pooch

    retrieve = pooch.retrieve

    def loopback_only(url, *args, **kwargs):
        assert url.startswith("http://127.0.0.1:"), url
        return retrieve(url, *args, **kwargs)

    monkeypatch.setattr(pooch, "retrieve", loopback_only)


@pytest.fixture
def run(tmp_path):
    """Trains in this process on a small synthetic problem, in a new folder each time."""
    numbers = itertools.count()
    return lambda overrides="", base=SMALL: train_in_process(f"{base} {overrides}", tmp_path / f"run{next(numbers)}")
