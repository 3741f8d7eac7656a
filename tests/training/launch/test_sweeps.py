import pytest
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from running import SMALL, train_command, train_script, without_seconds

from sdlbfgs.run_folder import RunFolder
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.planning import Planner

SWEEP = f"-m {SMALL} budget.passes=3"


def runs_in(folder):
    return {path.parent.name: RunFolder(path.parent) for path in sorted(folder.rglob("result.json"))}


def test_a_sweep_survives_its_jobs_and_repeats_only_what_failed(tmp_path):
    overrides = f"{SWEEP} optimizer=sgd schedule=constant optimizer.lr=-1,1e9,1 wandb.mode=offline hydra.sweep.dir=s"
    done = train_command(overrides, tmp_path)
    runs = {run.read_result()["status"]: run for run in runs_in(tmp_path).values()}
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert runs.keys() == {"failed", "diverged", "finished"}
    page = (tmp_path / "s/report/index.html").read_text()
    assert all(text in page for text in ("optimizer.lr=-1 is not valid", ">diverged<", ">finished<"))
    assert len(list(tmp_path.rglob("*.wandb"))) == 2

    written = {status: run.result_file.stat().st_mtime_ns for status, run in runs.items()}
    train_command(overrides, tmp_path)
    assert [status for status, run in runs.items() if run.result_file.stat().st_mtime_ns != written[status]] == [
        "failed"
    ]


def test_every_launcher_gives_the_same_numbers(tmp_path):
    results = []
    for launcher in ("basic", "joblib hydra.launcher.n_jobs=2", "submitit_local"):
        folder = tmp_path / launcher.split()[0]
        # A child of multiprocessing would wait at its exit for joblib's idle workers.
        start = train_script if launcher.startswith("joblib") else train_command
        done = start(f"{SWEEP} optimizer=sgd,sdlbfgs hydra/launcher={launcher} hydra.sweep.dir={folder}", tmp_path)
        assert done.returncode == 0, done.stderr
        results.append({name: without_seconds(run) for name, run in runs_in(folder).items()})
    assert len(results[0]) == 2
    assert results[0] == results[1] == results[2]


@pytest.fixture
def planned(tmp_path):
    def plan(arguments):
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            master = compose("config", [f"data_dir={tmp_path}"], return_hydra_config=True)
            loader = GlobalHydra.instance().config_loader()
            return [parse_config(job.values) for job in Planner(master, loader).jobs(arguments.split())]

    return plan


@pytest.mark.parametrize("sweep", sorted({file.stem for file in (CONFIG_DIR / "sweep").iterdir()} - {"paper"}))
def test_every_named_sweep_is_valid(planned, sweep):
    configs = planned(f"sweep={sweep} seed=0")
    assert len(configs) > 3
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
