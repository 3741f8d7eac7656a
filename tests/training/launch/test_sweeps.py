import csv
import re
import shlex
from types import SimpleNamespace

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from running import FOR_ANY_LOSS, SMALL, succeeds, train_command, train_script, without_seconds

from sdlbfgs import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.composer import Composer
from sdlbfgs.training.launch.ladder import LADDER
from sdlbfgs.training.launch.outcome import Outcome
from sdlbfgs.training.launch.planning import Planner, distinct
from sdlbfgs.training.launch.progress import Progress
from sdlbfgs.training.run.components import checked

SWEEP = f"-m {SMALL} budget.passes=3"


def runs_in(folder):
    return {path.parent.name: RunFolder(path.parent) for path in sorted(folder.rglob("result.json"))}


def test_a_sweep_survives_its_jobs_and_repeats_only_what_failed(tmp_path):
    overrides = f"{SWEEP} optimizer=sgd schedule=constant optimizer.lr=-1,1e9,1 wandb.mode=offline hydra.sweep.dir=s"
    done = train_command(overrides, tmp_path, environment={"WANDB_RUN_ID": "shared"})
    runs = {run.read_result()["status"]: run for run in runs_in(tmp_path).values()}
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert runs.keys() == {"failed", "diverged", "finished"}
    page = (tmp_path / "s/report/index.html").read_text()
    assert all(text in page for text in ("optimizer.lr=-1 is not valid", ">diverged<", ">finished<"))
    assert len({file.name for file in tmp_path.rglob("*.wandb")}) == 2

    written = {status: run.result_file.stat().st_mtime_ns for status, run in runs.items()}
    train_command(overrides, tmp_path)
    assert [status for status, run in runs.items() if run.result_file.stat().st_mtime_ns != written[status]] == [
        "failed"
    ]


def test_a_job_whose_folder_is_in_use_writes_nothing_there(tmp_path):
    folder = RunFolder(tmp_path / "s/job")
    with folder.locked():
        for overrides in ("optimizer.lr=1", "optimizer.lr=-1"):  # the second fails before it asks for the folder
            done = train_command(f"{SWEEP} {overrides} hydra.sweep.dir=s hydra.sweep.subdir=job", tmp_path)
            assert done.returncode == 1
            assert [file.name for file in folder.path.iterdir()] == [".lock"]


def test_a_sweep_that_is_repeated_on_a_changed_file_makes_its_runs_anew(tmp_path):
    overrides = "-m dataset=file dataset.path=a.csv model=svm budget.passes=2 wandb.mode=disabled hydra.sweep.dir=s"
    for period, others in ((2, "optimizer=sgd"), (3, "optimizer=sgd seed=0,1")):
        (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"{k / 7},{'ab'[k % period == 0]}\n" for k in range(200)))
        printed = succeeds(f"{overrides} {others}", tmp_path)
    assert "1 earlier runs are not reused, since the data changed" in printed
    rows = list(csv.DictReader((tmp_path / "s/report/summary.csv").read_text().splitlines()))
    assert [(row["rank"], row["seeds"]) for row in rows] == [("1", "2")]
    assert len(runs_in(tmp_path / "s/outdated")) == 1


def test_parallel_jobs_give_the_same_numbers(tmp_path):
    """test_requeue.py shows the same of submitit."""
    results = []
    for launcher in ("basic", "joblib hydra.launcher.n_jobs=2"):
        folder = tmp_path / launcher.split()[0]
        # A child of multiprocessing would wait at its exit for joblib's idle workers.
        start = train_script if launcher.startswith("joblib") else train_command
        done = start(f"{SWEEP} optimizer=sgd,sdlbfgs hydra/launcher={launcher} hydra.sweep.dir={folder}", tmp_path)
        assert done.returncode == 0, done.stderr
        results.append({name: without_seconds(run) for name, run in runs_in(folder).items()})
    assert len(results[0]) == 2
    assert results[0] == results[1]


@pytest.fixture
def planned(tmp_path):
    def plan(arguments):
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            master = compose("config", [f"data_dir={tmp_path}"], return_hydra_config=True)
            loader = GlobalHydra.instance().config_loader()
            return [parse_config(job.values) for job in distinct(Planner(master, loader).all_jobs(arguments.split()))]

    return plan


@pytest.mark.parametrize(
    "sweep", sorted({file.stem for file in (CONFIG_DIR / "sweep").glob("*.yaml")} - {"paper", "suite", "study"})
)
def test_every_named_sweep_is_valid(planned, sweep, monkeypatch):
    """Of the jobs that differ only in numbers, the first and the last are composed, since Hydra is slow."""

    def ends(planner, arguments, combinations=Planner._combinations):
        alike = {}
        for line in combinations(planner, arguments):
            alike.setdefault(re.sub(r"=[\d.]+( |$)", " ", " ".join(line)), []).append(line)
        return [line for lines in alike.values() for line in lines[:1] + lines[1:][-1:]]

    monkeypatch.setattr(Planner, "_combinations", ends)
    configs = planned(f"sweep={sweep} seed=0")
    assert len(configs) > 1
    for config in configs:
        assert config.sweep.name == sweep
        assert all(callable(checked(kind, getattr(config, kind))) for kind in ("optimizer", "dataset"))


def test_figure_1_has_the_papers_settings(planned):
    configs = planned("sweep=fig5_1 seed=0 dataset.start=paper")
    assert [(c.optimizer["name"], c.optimizer["lr"], c.optimizer.get("history_size")) for c in configs] == [
        ("sgd", 10, None),
        ("sgd", 20, None),
        *(("sdlbfgs", 10, p) for p in (0, 1, 3, 5, 10, 20)),
    ]
    assert {(c.schedule["name"], c.batch_size, c.budget.steps, c.dataset["features"]) for c in configs} == {
        ("inverse", 100, 1000, 500)
    }


def test_reuters_stands_in_only_for_a_missing_rcv1_or_on_request(planned, tmp_path):
    def datasets(arguments):
        return {config.dataset["name"] for config in planned(f"{arguments} seed=0 optimizer.delta=1")}

    assert datasets("sweep=fig5_6") == {"reuters"}
    (tmp_path / "RCV1_4Class.mat").touch()
    assert datasets("sweep=fig5_6") == {"rcv1"}
    assert datasets("sweep=fig5_2,fig5_6 dataset=reuters") == {"synthetic", "reuters"}


def test_a_key_goes_to_the_jobs_that_have_it(planned):
    configs = planned("optimizer=sgd,sdlbfgs optimizer.history_size=3,4")
    assert [config.optimizer.get("history_size") for config in configs] == [None, 3, 4]
    with pytest.raises(Exception, match=r"Could not override 'optimizer.histroy'"):
        planned("optimizer=sgd,sdlbfgs optimizer.histroy=3,4")


def test_the_users_budget_replaces_the_sweeps(planned):
    assert {(c.budget.steps, c.budget.passes) for c in planned("sweep=fig5_2 seed=0 budget.passes=2")} == {(None, 2)}


def test_the_suite_has_every_method_and_its_problems_can_be_chosen(planned):
    configs = planned("sweep=suite sweep.problem=poisson,cnn seed=0")
    methods = {
        part: {c.optimizer["name"] for c in configs if c.sweep.part == part} for part in {c.sweep.part for c in configs}
    }
    everything = {*FOR_ANY_LOSS, "soap", "schedule_free", "prodigy", "lion"}
    on_batches = everything - {"sdbfgs", "lbfgs", "ssbroyden"}
    assert methods == {"Poisson's equation": everything, "MNIST, convolutional network": on_batches}
    with pytest.raises(UserError, match="Choose from synthetic, reuters"):
        planned("sweep=suite sweep.problem=poison")


def test_the_commands_optimizers_replace_the_suites_on_the_problems_that_they_can_run(planned):
    configs = planned("sweep=suite sweep.problem=cnn,text optimizer=adamw,sdlbfgs_vr,lbfgs,gauss_newton")
    assert sorted((c.optimizer["name"], c.model["name"], c.name) for c in configs) == [
        ("adamw", "cnn", None),
        ("adamw", "transformer", None),
        ("gauss_newton", "cnn", None),
        ("gauss_newton", "transformer", None),
        ("sdlbfgs_vr", "cnn", None),
    ]


def test_one_key_scales_all_the_budgets(planned):
    usual, scaled = (planned(f"sweep=suite optimizer=adamw {key}") for key in ("", "sweep.scale=2.5"))
    assert len(usual) == 9
    assert [c.budget.max_sfo(1000) for c in scaled] == [2.5 * c.budget.max_sfo(1000) for c in usual]
    with pytest.raises(UserError, match="a number above 0"):
        planned("sweep=suite sweep.scale=0")


def test_the_large_sweep_has_a_transformer_of_ten_million_weights_and_a_residual_network(planned):
    text, images = planned("sweep=large optimizer=adamw")
    with torch.device("meta"):
        transformer = checked("model", text.model)(num_features=text.dataset["window"], num_classes=200)
        resnet = checked("model", images.model)(shape=[784], num_classes=10, sparse=False)
    assert [round(sum(map(torch.numel, each.parameters())) / 1e6) for each in (transformer, resnet)] == [11, 11]


def test_two_keys_are_tuned_on_the_first_seed_by_the_validation_loss(tmp_path):
    (tmp_path / "c/sweep").mkdir(parents=True)
    (tmp_path / "c/sweep/mine.yaml").write_text(
        "name: mine\ncommon: seed=0,1\ntune_on_first_seed: true\n"
        "parts: [{tune_lr: true, tune_delta: true, runs: [optimizer=sdlbfgs]}]"
    )
    keys = "sweep=mine budget.passes=1 evaluations=1 dataset.val_fraction=0.3 tune.metric=val_loss"
    succeeds(f"--config-dir c {SWEEP} {keys} hydra.sweep.dir=s", tmp_path)
    losses = [{}, {}]
    for run in runs_in(tmp_path).values():
        optimizer, seed = map(run.read_config().get, ("optimizer", "seed"))
        losses[seed][LADDER.index(optimizer["lr"]), LADDER.index(optimizer["delta"])] = run.read_result()["val_loss"]
    ((lr, delta),) = losses[1]
    assert losses[0][lr, delta] == min(losses[0].values())
    assert {(lr - 1, delta), (lr + 1, delta), (lr, delta - 1), (lr, delta + 1)} <= losses[0].keys()
    (row,) = csv.DictReader((tmp_path / "s/report/summary.csv").read_text().splitlines())
    assert row["metric"] == "val_loss"
    assert row["seeds"] == "2"


def test_a_run_from_other_code_is_not_reused(tmp_path):
    (code := tmp_path / "edited.py").write_text("from torch.optim import SGD\n")
    overrides = f"{SWEEP} optimizer=custom optimizer._target_=edited.SGD evaluations=1 hydra.sweep.dir=s"
    succeeds(overrides, tmp_path)
    (run,) = runs_in(tmp_path).values()
    assert re.fullmatch(r"sdlbfgs [\d.]+\+\w{8}, edited \w{8}, torch \S+", run.read_result()["code_version"])
    done = train_command(f"{overrides} tune.metric=test_loss", tmp_path)
    assert "finished before\n" in done.stdout
    assert "not reused" not in done.stdout
    assert "chooses by the test set" in done.stderr
    assert ",test_loss," in (tmp_path / "s/report/summary.csv").read_text().splitlines()[1]
    code.write_text("from torch.optim import Adam as SGD\n")
    assert "1 earlier runs are not reused, since the code of edited changed" in succeeds(overrides, tmp_path)


@pytest.mark.parametrize(
    "overrides",
    [
        "optimizer=adamw optimizer.betas.0=0.5 dataset=mnist ++optimizer.search.model.l2.log=[1,2] schedule=cosine",
        "optimizer.lr=3 optimizer=sgd optimizer.lr=2 callbacks=[early_stopping,best_checkpoint] ~optimizer.momentum",
        "sweep=suite sweep.problem=cnn dataset=text +trainer.deterministic=true 'dataset={window:3}' name=${seed}",
    ],
)
def test_the_composer_gives_what_hydra_gives(overrides):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        master = compose("config", return_hydra_config=True)
        composer = Composer(master, GlobalHydra.instance().config_loader())
        words = shlex.split(overrides)
        composer.compose([*words, "seed=7"])  # which must leave nothing behind
        assert OmegaConf.to_yaml(composer.compose(words)) == OmegaConf.to_yaml(compose("config", words))


def test_the_time_left_follows_from_the_jobs_that_were_made(tmp_path, capsys):
    progress = Progress(tmp_path, clock=iter([0, 0, 1, 61, 241]).__next__)
    progress.begin(12)
    for number in range(3):
        outcome = Outcome.of({"status": "finished", "train_loss": 0.5}, {"metric": "train_loss", "mode": None})
        outcome.is_reused = number == 0
        progress.show(SimpleNamespace(folder=f"job{number}"), outcome)
    starts = [line.partition(" job")[0] for line in capsys.readouterr().out.splitlines()]
    assert starts == ["[1/12]", "[2/12, about 10 min left]", "[3/12, about 18 min left]"]
