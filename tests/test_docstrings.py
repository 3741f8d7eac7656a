import doctest
import sys
import warnings
from importlib.metadata import version

import pytest
from running import train_in_process

import sdlbfgs
from sdlbfgs import lightning, theory

PUBLIC = [getattr(sdlbfgs, name) for name in sdlbfgs.__all__]
PUBLIC += [getattr(lightning, name) for name in lightning.__all__]
PUBLIC += [item for name, item in vars(theory).items() if callable(item) and not name.startswith("_")]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_each_public_name_has_an_example_that_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if item is sdlbfgs.load_predictor:
        rows = (f"{110 + k},{20 + k % 7},child\n{165 + k},{70 + k % 9},adult\n" for k in range(0, 30, 2))
        (tmp_path / "my.csv").write_text("height,weight,age\n" + "".join(rows))
        train_in_process("dataset=file dataset.path=my.csv evaluations=1 wandb.mode=disabled", tmp_path / "outputs/my")
    names = dict(vars(sys.modules[item.__module__]))
    with warnings.catch_warnings():
        failed, tried = doctest.DocTestRunner().run(
            doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
        )
    assert tried
    assert not failed


def test_the_version_is_the_installed_one():
    assert sdlbfgs.__version__ == version("sdlbfgs")
