"""Runs the examples of the README and the docs, and checks that each trains."""

import re
import shutil
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from running import ROOT, on_ranks, succeeds, train_command
from torch.utils.data import DataLoader, TensorDataset

import sdlbfgs
from sdlbfgs.lightning import SigmoidSVM
from sdlbfgs.report.runs import find_runs

# The walk-through's examples are run by test_experiments.py.
COUNTS = {
    "README.md": 5,
    **dict.fromkeys(["adaptive", "auto", "autosoap", "broyden", "gauss-newton", "least-squares"], 1),
    **dict.fromkeys(["lightning", "own-data", "own-optimizer", "runs", "scaling"], 1),
    "library": 3,
    "walkthrough": 2,
}


def examples(page, language="python"):
    file = ROOT / (page if page.endswith(".md") else f"docs/{page}.md")
    return re.findall(rf"```{language}\n(.*?)```", file.read_text("utf-8"), re.DOTALL)


def test_this_file_knows_every_example():
    pages = ["README.md", *(file.stem for file in (ROOT / "docs").glob("*.md"))]
    assert {page: len(examples(page)) for page in pages if examples(page)} == COUNTS


def a_regression():
    """Returns the names that the examples take for granted."""
    torch.manual_seed(0)
    model = torch.nn.Linear(2, 1)
    x = torch.randn(200, 2)
    y = x @ torch.tensor([[0.5], [-0.3]])
    names = {"torch": torch, "sdlbfgs": sdlbfgs, "minimize": sdlbfgs.minimize, "model": model, "x": x, "y": y}

    def loss(rows=slice(None)):
        return (model(x[rows]) - y[rows]).square().mean()

    def closure():
        model.zero_grad()
        value = loss()
        value.backward()
        return value

    names |= {"loss": loss, "closure": closure, "epochs": 10, "loader": range(10)}
    return names | {"points": torch.arange(200), "residuals": lambda rows: model(x[rows]) - y[rows]}


def assert_trains(names, before):
    """Takes steps with the example's optimizer, unless the example has taken them itself."""
    if names["loss"]().item() == before:
        optimizer = names["optimizer"]
        if hasattr(optimizer, "snapshot"):
            optimizer.snapshot(names["closure"])
        for _ in range(50):
            optimizer.step(names["closure"])
    assert names["loss"]().item() < before / 2


@pytest.mark.parametrize(
    ("page", "number"),
    [
        (page, number)
        for page in ("README.md", "adaptive", "auto", "autosoap", "broyden", "gauss-newton", "least-squares")
        for number in range(COUNTS[page])
    ],
)
def test_an_optimizers_example_halves_the_loss(page, number):
    names = a_regression()
    before = names["loss"]().item()
    exec(examples(page)[number].replace("range(2000)", "range(50)"), names)
    assert_trains(names, before)


def test_the_librarys_loop_learns_to_classify():
    names = a_regression()
    labels = (names["y"][:, 0] > 0).long()
    names |= {"model": torch.nn.Linear(2, 2), "y": labels}
    exec(examples("library")[0], names)
    assert (names["model"](names["x"]).argmax(1) == labels).float().mean() > 0.95


@pytest.mark.parametrize("call", re.findall(r"^\w+\(.*?\)", examples("library")[1], re.DOTALL | re.MULTILINE))
def test_each_signature_of_the_library_makes_an_optimizer_that_trains(call):
    names = a_regression()
    before = names["loss"]().item()
    names["optimizer"] = eval(f"sdlbfgs.{call}", {"params": names["model"].parameters(), "sdlbfgs": sdlbfgs})
    assert_trains(names, before)


def test_the_random_iterate_is_one_of_the_iterates():
    names = a_regression()
    iterates = []
    evaluate = names["closure"]

    def closure():
        iterates.append(names["model"].weight.tolist())
        return evaluate()

    names |= {"optimizer": torch.optim.SGD(names["model"].parameters(), 0.01), "closures": [closure] * 20}
    exec(examples("library")[2], names)
    assert len(iterates) == 20
    assert names["model"].weight.tolist() in iterates


def test_the_own_optimizer_trains():
    names = a_regression()
    before = names["loss"]().item()
    exec(examples("own-optimizer")[0], names)
    optimizer = names["Signum"](names["model"].parameters())
    for _ in range(50):
        names["closure"]()
        optimizer.step()
    assert names["loss"]().item() < before / 2


@pytest.mark.filterwarnings("ignore::lightning_fabric.utilities.warnings.PossibleUserWarning")
def test_the_lightning_module_trains_and_its_checkpoint_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pl, "Trainer", partial(pl.Trainer, logger=False, enable_progress_bar=False, accelerator="cpu"))
    torch.manual_seed(0)
    x = torch.randn(100, 500) / 20
    labels = (x[:, 0] > 0).long()
    loader = DataLoader(TensorDataset(x, labels), batch_size=50)
    names = {"train_loader": loader, "validation_loader": loader}
    exec(examples("lightning")[0], names)
    assert names["svm"].trainer.callback_metrics["val_accuracy"] > 0.9

    names["svm"].trainer.save_checkpoint("DIR/checkpoints/last.ckpt")
    loading = {"torch": torch, "YourLightningModule": SigmoidSVM, "network": SigmoidSVM(num_features=500)}
    exec(examples("runs")[0], loading)
    for name in ("module", "network"):
        torch.testing.assert_close(loading[name].state_dict(), names["svm"].state_dict())


def test_the_predictor_answers_for_a_new_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my.csv").write_text(
        "a,kind\n" + "".join(f"{k / 7},{'up' if k > 0 else 'down'}\n" for k in range(-30, 30))
    )
    (tmp_path / "new.csv").write_text("a\n-3\n3\n")
    succeeds(
        "optimizer=sdlbfgs_vr dataset=file dataset.path=my.csv wandb.mode=disabled hydra.run.dir=outputs/my", tmp_path
    )
    names = {"sdlbfgs": sdlbfgs}
    exec(examples("own-data")[0], names)
    assert list(names["predictor"].predict("new.csv")) == ["down", "up"]


class Layers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Linear(8, 1))

    def forward(self, x):
        return self.layers(x).clone()


def sharded_example(*_):

    names = a_regression()
    model = names["model"] = Layers()
    exec(examples("scaling")[0], names)
    losses = []
    for _ in range(30):
        model.zero_grad()
        loss = (model(names["x"]) - names["y"]).square().mean()
        loss.backward()
        names["optimizer"].step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="The example shards onto the GPUs, and these ranks have none.")
def test_the_sharded_example_trains_on_two_ranks():
    on_ranks(2, sharded_example)


# These need a GPU, a cluster or an account, have a gap for the reader, or make hundreds of runs. The tests of ranks,
# W&B, resuming and named sweeps have their like.
NOT_HERE = re.compile(r"cuda|num_nodes|wandb|\.\.\.|DIR|--cfg|sweep=(fig|paper|suite|large)")
BRIEF = "budget.steps=3 evaluations=1 evaluation_size=200 wandb.mode=disabled"


def commands(page):
    text = "".join(examples(page, "sh")).replace("\\\n", "").replace("python train.py", "sdlbfgs-train")
    lines = (line.partition(" #")[0] for line in text.splitlines())
    return [line.split(maxsplit=1) for line in lines if line.startswith("sdlbfgs-") and not NOT_HERE.search(line)]


@pytest.mark.parametrize(
    "pages", ["README.md adaptive config", "own-code own-data", "own-optimizer", "scaling", "studies", "sweeps reports"]
)
def test_each_command_runs_and_takes_steps(pages, tmp_path, real_data):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "examples/own_optimizer", tmp_path / "configs")
    (tmp_path / "mine.py").write_text(examples("own-optimizer")[0])
    (tmp_path / "configs/optimizer/mine.yaml").write_text(examples("own-optimizer", "yaml")[0])
    (tmp_path / "my.csv").write_text("a,kind\n" + "".join(f"{k / 7},{k > 0}\n" for k in range(-30, 30)))
    (tmp_path / "new.csv").write_text("a\n-3\n3\n")
    for name, words in (command for page in pages.split() for command in commands(page)):
        if "mnist" in words:
            real_data("mnist")
        if name == "sdlbfgs-train":
            words = re.sub(r"(trials|seeds)=\d+", r"\1=1", re.sub(r"budget\.\w+=\S+", "", words)) + f" {BRIEF}"
        done = train_command(words, tmp_path, name=name.removeprefix("sdlbfgs-"))
        assert done.returncode == 0, (words, done.stderr)
    runs = find_runs(tmp_path / "outputs")
    assert runs
    assert all(run.result["step"] > 0 for run in runs)
