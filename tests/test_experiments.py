"""The Python interface, and the protocol that a study follows."""

import gc
import importlib
import json
import math
import re
import shlex
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from running import ROOT, SMALL, succeeds
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset, random_split

import sdlbfgs
from sdlbfgs import UserError, experiments
from sdlbfgs.report import panels
from sdlbfgs.training.config.composing import CONFIG_DIR

QUICK = ("budget.passes=2", "evaluations=2", "wandb.mode=disabled")
STUDY = (*QUICK, "tune.metric=val_loss", "tune.trials=2", "tune.seeds=2")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(panels, "_saved", lambda *_: b"")  # the pictures take longer than the runs


def noisy(count=240):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, 8, generator=generator)
    y = (x[:, 0] + torch.randn(count, generator=generator) > 0).long()
    return TensorDataset(x, torch.arange(count), y)


def split_at_random():
    return [DataLoader(part, 20) for part in random_split(noisy(), [80, 80, 80])]


def in_thirds():
    return [DataLoader(torch.utils.data.Subset(noisy(), range(k, 240, 3)), 20) for k in range(3)]


class Net(pl.LightningModule):
    def __init__(self, dropout=0.0, width=32, lr=0.05):
        super().__init__()
        self.save_hyperparameters()
        layers = torch.nn.Linear(8, width), torch.nn.ReLU(), torch.nn.Dropout(dropout), torch.nn.Linear(width, 2)
        self.net = torch.nn.Sequential(*layers)
        self.seen = {"train": set(), "val": set(), "test": set()}

    def forward(self, x):
        return self.net(x)

    def loss(self, batch, part):
        self.seen[part] |= set(batch[1].tolist())
        return cross_entropy(self(batch[0]), batch[2])

    def training_step(self, batch, _):
        return self.loss(batch, "train")

    def validation_step(self, batch, _):
        self.log("val_loss", self.loss(batch, "val"))

    def test_step(self, batch, _):
        loss = self.loss(batch, "test")
        self.log_dict({"test_loss": loss, "test/twice": 2 * loss})

    def on_test_end(self):
        rows = {part: sorted(rows) for part, rows in self.seen.items()}
        Path(self.trainer.default_root_dir, "rows.json").write_text(json.dumps(rows))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), self.hparams.lr)


@pytest.fixture(autouse=True)
def as_a_notebook(monkeypatch):
    """Makes this file's classes and functions what a notebook's are: nothing that another process could import."""
    monkeypatch.setattr(sys.modules[__name__], "__spec__", None)


def test_the_walk_through_gives_one_ranking_by_commands_and_in_python(tmp_path):
    page = (ROOT / "docs/walkthrough.md").read_text("utf-8")
    program, in_python = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "digits.py").write_text(program)
    assignment, *commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "").splitlines()
    for command in commands:
        name, words = command.replace("$PROGRAM", shlex.split(assignment)[0].partition("=")[2]).split(" ", 1)
        succeeds(words, tmp_path, name=name.removeprefix("sdlbfgs-"))
    done = subprocess.run([sys.executable, "-c", in_python], capture_output=True, text=True, timeout=200, check=False)
    assert (done.returncode, done.stderr) == (0, "")

    by_commands, by_python = (experiments.load(f"outputs/{name}").summary for name in ("all", "py-all"))
    columns = ["rank", "method", "setting", "mean", "standard_error", "test_accuracy", "seeds", "settings_tried"]
    pd.testing.assert_frame_equal(by_commands[columns], by_python[columns])
    assert set(by_python["method"]) == {"own", "autosoap", "sdlbfgs_vr"}
    assert by_python["sfo"].max() < 1.2 * by_python["sfo"].min()
    assert (by_python["test_accuracy"] > 0.85).all()
    assert "AdamW, as published" in (tmp_path / "outputs/all/report/by-test_accuracy/table.tex").read_text()
    assert set(pd.read_csv("outputs/all/report/summary.csv")["metric"]) == {"val_loss"}
    assert (tmp_path / "digits.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_has_its_files_as_a_dict_and_a_frame_and_leaves_the_process_as_it_was():
    torch.set_num_threads(2)
    before = list(sys.argv), gc.isenabled(), warnings.showwarning
    try:
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            callers = GlobalHydra.instance().hydra
            run = experiments.train("optimizer=own", *QUICK, model=Net, dataset=in_thirds, folder="a (1)")
            assert GlobalHydra.instance().hydra is callers
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert (sys.argv, gc.isenabled(), warnings.showwarning) == before
    assert run.result == json.loads(Path("a (1)/result.json").read_text())
    pd.testing.assert_frame_equal(run.metrics, pd.read_csv("a (1)/metrics.csv"))
    assert (run.result["sfo"], run.result["dataset"]) == (160, "in_thirds")
    assert run.result["peak_memory_mb"] > 100
    longer = experiments.train("resume=a (1)", "budget.passes=3", model=Net, dataset=in_thirds)
    assert (longer.folder, experiments.load("a (1)").result["sfo"]) == (run.folder, 240)


@pytest.mark.skipif(sys.platform != "linux", reason="needs the peak of a process")
def test_the_peak_memory_is_each_runs_own():
    class Greedy(Net):
        def on_train_start(self):
            torch.ones(50_000_000)

    peaks = [experiments.train("optimizer=own", *QUICK, model=each, dataset=in_thirds) for each in (Net, Greedy, Net)]
    modest, greedy, modest_again = (run.result["peak_memory_mb"] for run in peaks)
    assert greedy - max(modest, modest_again) > 150


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: experiments.train("optimizer=nadam"), "Unknown optimizer 'nadam'"),
        (lambda: experiments.train("epochs=3"), "budget.epochs"),
        (lambda: experiments.train(*SMALL.split(), "optimizer=sgd", "optimizer.lr=1e9"), "ended as diverged"),
        (lambda: experiments.train("-m", "seed=0,1"), "call experiments.study"),
        (lambda: experiments.train(["seed=1"]), "a string of its own"),
        (lambda: experiments.train("--nonsense"), "exited"),
        (lambda: experiments.train(model=Net()), "Pass its class"),
        (lambda: experiments.train("model=custom", "model._target_=sdlbfgs.given.model_Gone"), "as model=Gone"),
        (lambda: experiments.load("nowhere"), "no runs under"),
        (lambda: experiments.study("tune.search.model.droput.uniform=[0,1]", model=Net), "choose from dropout, width"),
        (lambda: experiments.study("tune.search.model.l2.log=[1e-5,1]"), "would always win"),
        (lambda: experiments.study("tune.search.dataset.val_fraction.uniform=[0.1,0.5]"), "cannot be searched"),
        (lambda: experiments.study("-m", "tune.search.model.l2.log=[1e-5,1]"), "Add sweep=study"),
    ],
)
def test_what_would_end_a_command_raises_an_error(call, message):
    with pytest.raises(UserError, match=message):
        call()


@pytest.mark.parametrize("optimizer", ["own", "adamw optimizer.lr=0.05 schedule=constant"])
@pytest.mark.parametrize("more", ["", "+callbacks.best_checkpoint.save_weights_only=true"])
def test_the_best_evaluation_is_tested_printed_and_loaded(optimizer, more, capsys):
    keys = f"optimizer={optimizer} {more} callbacks=best_checkpoint tune.metric=val_loss budget.passes=30"
    run = experiments.train(*keys.split(), "wandb.mode=disabled", model=Net, dataset=in_thirds)
    best = run.metrics.loc[run.metrics["val_loss"][1:].idxmin()]
    assert best["val_loss"] < 0.7 * run.metrics["val_loss"].iloc[-1]
    module = Net.load_from_checkpoint(run.folder / "checkpoints/best.ckpt").eval()
    x, _, y = noisy()[2::3]
    expected = cross_entropy(module(x), y).item()
    assert (run.result["best_step"], run.result["val_loss"], run.result["sfo"]) == (
        best["step"],
        best["val_loss"],
        2400,
    )
    assert [run.result["test_loss"], best["test_loss"], best["test/twice"] / 2] == pytest.approx([expected] * 3)
    assert math.isnan(run.metrics["test_loss"].iloc[-1])
    assert re.search(rf"test loss +{run.result['test_loss']:.6g}", capsys.readouterr().out)
    if not more:
        torch.testing.assert_close(sdlbfgs.load_predictor(run.folder).model.module.state_dict(), module.state_dict())


@pytest.mark.parametrize(
    ("dataset", "more"), [(split_at_random, ()), (noisy, ("dataset.val_fraction=0.2", "batch_size=1"))]
)
def test_all_runs_of_a_study_have_one_split_and_their_own_start(dataset, more):
    methods = "optimizer=own,adamw" if dataset is split_at_random else "optimizer=adamw"
    study = experiments.study(methods, *STUDY, *more, model=Net, dataset=dataset, folder="s")
    (rows,) = {file.read_text() for file in Path("s").rglob("rows.json")}
    train, val, test = map(set, json.loads(rows).values())
    assert len(train) + len(val) + len(test) == len(train | val | test) == 240
    assert study.runs.query("stage == 'ranked'")["val_loss"].is_unique


def test_keys_of_the_model_and_the_data_are_searched_alike_by_all_methods(capsys):
    def data(repeats=1):
        return in_thirds()

    space = "tune.search.model.dropout.uniform=[0,0.5] tune.search.model.width.log=[4,64]"
    space += " tune.search.dataset.repeats.choice=[1,2] tune.search.optimizer.eps.log=[1e-9,1e-6]"
    study = experiments.study("optimizer=own,adamw", *STUDY, *space.split(), model=Net, dataset=data, folder="s")
    own, adamw = (study.runs.query(f"stage == 'trial' and method == '{name}'") for name in ("own", "adamw"))
    for key in ("model.dropout", "model.width", "dataset.repeats"):
        assert own[key].is_unique
        assert sorted(own[key]) == sorted(adamw[key])
    assert study.folder == Path("s").absolute()
    assert study.runs["model.width"].dtype == int
    assert own["optimizer.eps"].isna().all()
    best = own.loc[own["val_loss"].idxmin()]
    ranked = study.runs.query("stage == 'ranked' and method == 'own'")
    assert list(ranked["model.dropout"]) == [best["model.dropout"]] * 2
    assert list(study.summary["dataset"]) == ["data"] * 2
    pd.testing.assert_frame_equal(study.summary, pd.read_csv("s/report/summary.csv"))
    pd.testing.assert_frame_equal(study.runs, pd.read_csv("s/report/runs.csv"))

    printed = capsys.readouterr().out
    assert printed.count("80 examples are to train on") == printed.count("own has no optimizer.eps to search.") == 1
    assert re.findall(r"^\[(\d)/8(, about \d+ s left)?\]", printed, re.MULTILINE)[-1] == ("8", "")
    assert printed.count(" left] ") == 7
    assert "Warning" not in printed

    (axes,) = study.figure("val_loss").axes
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert lines["own"][-1] == pytest.approx(ranked["val_loss"].median())
    with pytest.raises(UserError, match="no metric 'f1'"):
        study.figure("f1")


def test_an_optimizers_own_space_may_tune_the_recipe():
    Path("c/optimizer").mkdir(parents=True)
    page = (ROOT / "docs/studies.md").read_text("utf-8")
    Path("c/optimizer/recipe.yaml").write_text(re.search(r"```yaml\n(defaults: \[own.*?)```", page, re.DOTALL)[1])
    study = experiments.study("optimizer=recipe,autosoap", "--config-dir", "c", *STUDY, model=Net, dataset=in_thirds)
    assert study.runs.groupby("method")["model.lr"].nunique().to_dict() == {"own": 2, "autosoap": 0}
    assert list(study.summary["rank"]) == [1, 2]


def test_a_sweep_over_a_key_of_the_model_is_one_comparison(capsys):
    keys = "-m", "optimizer=own,autosoap", "+model.width=2,16", *QUICK, "tune.metric=val_loss"
    sweep = experiments.study(*keys, model=Net, dataset=in_thirds)
    assert list(sweep.summary["rank"]) == [1, 2]
    best = sweep.runs.loc[sweep.runs["val_loss"].idxmin()]
    assert sweep.summary["value"][0] == best["val_loss"]
    assert f"model.width={best['model.width']}" in sweep.summary["setting"][0]
    assert "different values" not in capsys.readouterr().out
    experiments.study(
        "-m", "optimizer=sgd", "+model.width=3", *keys[3:], model=Net, dataset=in_thirds, folder=sweep.folder
    )
    assert "different values of model.width" in capsys.readouterr().out


def test_a_problems_own_budget_gives_methods_equal_calls_and_the_users_stays():
    keys = "dataset=text model.width=4 model.layers=1 model.heads=1 dataset.window=4 wandb.mode=disabled evaluations=1"
    Path("a.txt").write_text("abcde" * 200)
    keys += " dataset.path=a.txt dataset.suggested.budget.steps=5 dataset.suggested.budget.sfo=2400"
    costs = [
        experiments.study("-m", "optimizer=adamw,sdlbfgs", *keys.split(), *more).summary["sfo"].sort_values().tolist()
        for more in ([], ["budget.steps=5"])
    ]
    assert costs[0][0] > 0.97 * costs[0][1] > 2300
    assert costs[1][0] < 0.6 * costs[1][1]


def made_anew(capsys, *more, **targets):
    """Repeats a small study, and tells whether it reused none of its runs. It is never only some."""
    experiments.study("optimizer=adamw", *STUDY, "tune.trials=1", "tune.seeds=1", *more, folder="s", **targets)
    reused = capsys.readouterr().out.count("finished before")
    assert reused in (0, 2)
    assert len(experiments.load("s").runs) == 2
    return not reused


CELL = """
SLOPE = {slope}
calls = []
def activation():
    return torch.nn.LeakyReLU(SLOPE)
class Mine(Net):
    def __init__(self):
        super().__init__()
        calls.append(1)
        self.net[1] = {layer}
"""


def test_a_notebooks_class_is_run_anew_only_if_its_code_or_what_that_uses_has_changed(capsys):
    def cell(slope=0.1, layer="activation()", above=""):
        names = {"__name__": "__main__", "torch": torch, "Net": Net}
        exec(above + CELL.format(slope=slope, layer=layer), names)
        return {"model": names["Mine"], "dataset": in_thirds}

    first = cell()
    assert made_anew(capsys, **first)
    assert not made_anew(capsys, **first)
    assert not made_anew(capsys, **cell(above="unused = 1\n\n"))
    assert made_anew(capsys, **cell(slope=0.2))
    assert made_anew(capsys, **cell(slope=0.2, layer="torch.nn.Tanh()"))
    assert len(list(Path("s/outdated").rglob("result.json"))) == 4


def test_a_change_in_an_imported_module_or_in_one_example_is_found(capsys, monkeypatch):
    Path("parts_of_mine").mkdir()
    Path("parts_of_mine/__init__.py").write_text("from . import sizes\n")
    Path("parts_of_mine/sizes.py").write_text("WIDTH = 3\n")
    Path("program_of_mine.py").write_text(
        "import numpy as np, torch\n"
        "def net():\n"
        "    import parts_of_mine\n"
        "    return torch.nn.Linear(2, parts_of_mine.sizes.WIDTH)\n"
        "def data():\n"
        "    x = torch.from_numpy(np.load('x.npy'))\n"
        "    return torch.utils.data.TensorDataset(x, torch.arange(len(x)) % 2)\n"
    )
    x = np.random.default_rng(0).normal(size=(2000, 2)).astype("float32")
    np.save("x.npy", x)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    again = partial(
        made_anew, capsys, "dataset.val_fraction=0.1", model="program_of_mine.net", dataset="program_of_mine.data"
    )
    assert again()
    Path("parts_of_mine/sizes.py").write_text("WIDTH = 4\n")
    assert not again()  # this process still runs the code that it has imported
    importlib.reload(sys.modules["parts_of_mine.sizes"])
    assert again()
    x[1234, 1] += 1
    np.save("x.npy", x)
    assert again()
    assert not again()


def test_a_run_that_other_code_began_is_not_resumed_and_trials_without_the_objective_do_not_tune_it(capsys):
    class Stopping(Net):
        def on_train_batch_end(self, *_):
            if self.global_step == 3:
                signal.raise_signal(signal.SIGINT)

    Stopping.__name__ = "Net"
    with pytest.raises(KeyboardInterrupt, match="repeat the command"):
        made_anew(capsys, model=Stopping, dataset=in_thirds)
    (interrupted,) = Path("s").rglob("result.json")
    interrupted.unlink()  # as if it had been killed
    assert made_anew(capsys, model=Net, dataset=in_thirds)
    assert len(list(Path("s/outdated").rglob("last.ckpt"))) == 1
    experiments.study(
        "optimizer=adamw", *QUICK, "tune.trials=1", "tune.seeds=1", model=Net, dataset=in_thirds, folder="s"
    )
    assert "1 earlier runs are not reused, since tune.metric changed" in capsys.readouterr().out


NOTEBOOK = """
import torch
from sdlbfgs import experiments
def data():
    x = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
    return x, (x[:, 0] > 0).long()
def net():
    return torch.nn.Linear(3, 2)
words = "optimizer=adam", "budget.passes=2", "evaluations=1", "wandb.mode=disabled", "tune.trials=2", "tune.seeds=2"
here, elsewhere = (
    experiments.study(*words, *more, model=net, dataset=data, folder=str(len(more))).summary["mean"][0]
    for more in ([], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"])
)
assert here == elsewhere
assert experiments.train(*words[:4], "trainer.devices=2", model=net, dataset=data).result["sfo"] == 96
"""


def test_a_notebooks_functions_reach_other_processes():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("[4/4]") == 2


def test_reports_by_several_metrics_keep_their_own_files_titles_and_labels():
    words = [word for word in SMALL.split() if not word.startswith("dataset.features")]
    study = experiments.study(
        "optimizer=sgd,autosoap", "dataset.features=10,20", *words, *QUICK, *STUDY[-2:], folder="s"
    )
    first = Path("s/report/overview.csv").read_text()
    problems = sorted(set(study.summary["dataset"]))
    labels = {"sgd": "<b>SGD_1", "test_loss": "Held-out", problems[0]: "Ten & few"}
    pages = [study.report(metric, title="A <title>", labels=labels) for metric in ("test_loss", "test_accuracy")]
    assert Path("s/report/overview.csv").read_text() == first
    assert [page.parent.name for page in pages] == ["by-test_loss", "by-test_accuracy"]
    assert "<h1>A &lt;title&gt;</h1>" in pages[0].read_text()
    assert "<b>" not in pages[0].read_text()
    table = pd.read_csv(pages[0].with_name("overview.csv"), index_col="method")
    assert set(table.columns) == {"Ten & few (Held-out)", f"{problems[1]} (Held-out)"}
    ranked = study.runs.query("stage == 'ranked' and method == 'sgd'")
    of_first = ranked[ranked["dataset.features"] == 10]["test_loss"]
    mean, error = map(float, table.loc["<b>SGD_1", "Ten & few (Held-out)"].split("±"))
    assert (mean, error) == pytest.approx((of_first.mean(), of_first.sem()), abs=0.06 * error)
    assert r"\textless{}b\textgreater{}SGD\_1 & " in pages[0].with_name("overview.tex").read_text()
    assert len(study.figure().axes) == 2
    for labels, message in (({"sdg": "SGD"}, "no 'sdg' to label"), ({"sgd": "autosoap"}, "the same label")):
        with pytest.raises(UserError, match=message):
            study.report(labels=labels)
