import gc
import itertools
import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from pretend_gpu import pretend_gpu
from real_gpu import real_gpu
from running import SMALL, composed, leave_out_pictures, train_in_process
from saving import save

from sdlbfgs.training.run.components import checked

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
torch.set_num_threads(1)
# A test that forgot its data or its loopback server meets a closed port here, and reaches no other host. The processes
# that tests start inherit this.
os.environ.update({f"{scheme}_proxy": "http://127.0.0.1:1" for scheme in ("http", "https", "all")})
os.environ.update(no_proxy="127.0.0.1,localhost", NO_PROXY="127.0.0.1,localhost")


def pytest_collection_finish():
    """Freezes what has been imported, so that the garbage collector does not walk through it again and again."""
    gc.freeze()


@pytest.fixture
def real_data():
    """Returns the data folder if it has the named file, and skips the test if not."""

    def find(name):
        folder = os.environ.get("SDLBFGS_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"needs {name} in the folder that SDLBFGS_DATA names")
        return Path(folder)

    return find


@pytest.fixture(params=["pretend", "cuda"])
def gpu(request):
    """Returns a function that opens the pretend GPU, and then one for a real GPU if there is any."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return real_gpu if request.param == "cuda" else pretend_gpu


@cache
def _file_keys():
    return json.dumps(composed("dataset=file").dataset)


@pytest.fixture
def load(tmp_path):
    """Saves a form of `saving`, and reads it as `dataset=file` does."""

    def read(form, test=None, stored=None, **keys):
        files = {"path": save(tmp_path / "my-images", form), "test_path": test and save(tmp_path / "test", test)}
        build = checked("dataset", json.loads(_file_keys()) | files | keys)
        return build(split_seed=0, dtype=np.dtype(np.float64), stored=stored)

    return read


@pytest.fixture(autouse=True)
def no_pictures_that_no_test_reads(request, monkeypatch):
    if not request.node.get_closest_marker("with_pictures") and request.path.parent.name != "report":
        leave_out_pictures(monkeypatch.setattr)


@pytest.fixture
def run(tmp_path):
    """Trains in this process on a small synthetic problem, in a new folder each time."""
    numbers = itertools.count()
    return lambda overrides="", base=SMALL: train_in_process(f"{base} {overrides}", tmp_path / f"run{next(numbers)}")
