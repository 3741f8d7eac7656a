from functools import cache

import pytest
import torch
from running import SMALL, leave_out_pictures, train_in_process


@pytest.fixture(scope="session")
def reference_run(tmp_path_factory):
    """Trains as `run` does, but only once for the same keys. A test must not resume or change the folder."""

    @cache
    def train(overrides, base=SMALL):
        with pytest.MonkeyPatch.context() as patch:
            leave_out_pictures(patch.setattr)
            return train_in_process(f"{base} {overrides}", tmp_path_factory.mktemp("reference") / "run")

    return train


@pytest.fixture
def ridge_regression(tmp_path):
    """Returns the keys of a regularized linear fit to a small table."""
    rows = torch.randn(60, 3, generator=torch.Generator().manual_seed(0)).tolist()
    file = tmp_path / "t.csv"
    file.write_text("a,b,y\n" + "\n".join(f"{a},{b},{a - b + c}" for a, b, c in rows))
    return f"dataset=file dataset.path={file} model=mlp model.hidden=[] model.l2=0.3"
