"""What W&B gets from runs, sweeps, syncs and reports, as a stand-in for its service sees it."""

import json
import math
import os
import re
import shlex
import signal
import subprocess
import sys

import pytest
from running import SMALL, Command, assert_refused, succeeds, train_command, wandb_records
from wandb_mock import Service

from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.run_folder.folder import RunFolder

BUILT_IN = f"{SMALL.replace(' wandb.mode=disabled', '')} optimizer=sgd budget.passes=2"
OWN = (
    "dataset=custom model=custom dataset._target_=drawn_programs.plain_loaders model._target_=wandb_users.Watching "
    "optimizer=own budget.epochs=3"
)


@pytest.fixture
def service(tmp_path):
    with Service(tmp_path / "home") as service:
        yield service
        service.shutdown()


@pytest.fixture
def train(service, tmp_path):
    def call(overrides, **variables):
        return train_command(overrides, tmp_path, environment=service.environment | variables)

    return call


def sync(service, words, folder):
    """Runs a `wandb sync` as it was printed."""
    command = [sys.executable, "-m", *shlex.split(words)]
    subprocess.run(command, cwd=folder, env=os.environ | service.environment, timeout=100, check=True)


def curve(rows):
    return [(row["sfo"], row["train_loss"]) for row in rows if "train_loss" in row]


def test_an_online_run_is_easy_to_find_and_to_judge(train, service, tmp_path):
    for words in ("init", "-c user.name=a -c user.email=a@example.invalid commit --allow-empty -m first"):
        subprocess.run(["git", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    variables = {"WANDB_MODE": "online", "WANDB_PROJECT": "ours", "WANDB_ENTITY": "lab", "WANDB_RUN_ID": "job-42"}
    done = train(f"{BUILT_IN} schedule=linear optimizer.lr=0.5 hydra.run.dir=r", **variables)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"{service.environment['WANDB_BASE_URL']}/lab/ours/runs/job-42\n" in done.stdout
    run = service.runs["job-42"]
    assert run.fields["displayName"] == "sgd synthetic seed=0 batch_size=20 schedule=linear lr=0.5"
    assert (run.fields["jobType"], run.exit_code, run.summary["status"]) == ("train", 0, "finished")
    assert len(run.fields["commit"]) == 40
    assert [key for key, value in flatten(run.config).items() if value == 0.5] == ["optimizer.lr"]
    rows = RunFolder(tmp_path / "r").read_rows()
    assert curve(run.history) == curve(rows)
    steps = rows[-1]["step"]
    expected = [0.5 * (1 - max(row["step"] - 1, 0) / steps) for row in rows]
    assert [row["step_size"] for row in run.history] == pytest.approx(expected, abs=0.02)

    done = train("resume=r budget.passes=3", **variables)
    assert done.returncode == 0, done.stderr
    (resumed,) = (run for name, run in service.runs.items() if name.startswith("job-42-"))
    assert curve(resumed.history) == curve(RunFolder(tmp_path / "r").read_rows())


def test_a_users_own_calls_work_and_the_axis_never_falls(train, service, tmp_path):
    monitor = "+callbacks.lr._target_=pytorch_lightning.callbacks.LearningRateMonitor"
    assert train(f"{OWN} {monitor} wandb.mode=disabled hydra.run.dir=r").returncode == 0
    done = train("resume=r budget.epochs=5 wandb.mode=online")
    assert done.returncode == 0, done.stderr
    (run,) = service.runs.values()
    assert (run.config["depth"], run.config["seed"], run.config["hparams"]) == (3, 0, {"seed": "theirs"})
    assert [row["mine"] for row in run.history if "mine" in row] == list(range(16, 26))
    assert any(name.startswith("gradients/") for row in run.history for name in row)
    assert any(name.startswith("lr-") for row in run.history for name in row)
    axis = [row["sfo"] for row in run.history]
    assert axis == sorted(axis)


@pytest.mark.parametrize(
    "variables", [{"NODE_RANK": "1"}, {"SLURM_PROCID": "1", "RANK": "1"}, {"WANDB_MODE": "online"}]
)
def test_an_offline_run_is_logged_and_sends_nothing(train, service, tmp_path, variables):
    assert train(f"{BUILT_IN} wandb.mode=offline wandb.log_model=true hydra.run.dir=r", **variables).returncode == 0
    assert service.requests == 0
    records = list(wandb_records(RunFolder(tmp_path / "r")))
    assert sum(record.HasField("history") for record in records) == 5
    (artifact,) = (record.artifact for record in records if record.HasField("artifact"))
    assert (artifact.type, [entry.path for entry in artifact.manifest.contents]) == ("model", ["model.ckpt"])


def test_a_diverged_and_an_interrupted_run_are_marked(train, service, tmp_path):
    train(f"{BUILT_IN} optimizer.lr=1e30 wandb.mode=online", WANDB_RUN_ID="diverged")
    environment = service.environment | {"WANDB_RUN_ID": "interrupted"}
    command = Command(
        f"{BUILT_IN} budget.passes=1e5 wandb.mode=online hydra.run.dir=r", tmp_path, environment=environment
    )
    command.wait_for((tmp_path / "r/metrics.csv").exists).stop(signal.SIGTERM)
    assert len(service.runs) == 2
    for status, run in service.runs.items():
        assert (run.summary["status"], run.fields["tags"], run.exit_code) == (status, [status], 1)


def test_a_synced_study_has_its_ranking_its_mean_curves_and_its_trials_in_the_report(train, service, tmp_path):
    study = f"-m sweep=study {BUILT_IN} optimizer=adam,autosoap tune.trials=2 tune.seeds=2 hydra.sweep.dir=s"
    assert train(study, WANDB_RUN_ID="job-42").returncode == 0
    sync(service, shlex.join(["wandb", "sync", *map(str, tmp_path.glob("s/*/*/wandb/offline-run-*"))]), tmp_path)
    kinds = sorted(
        (run.config["method"], run.fields["jobType"], run.fields["groupName"]) for run in service.runs.values()
    )
    assert kinds == [
        (*kind, "s/study") for kind in [("adam", "ranked"), ("adam", "trial"), ("autosoap", "ranked")] for _ in "12"
    ]
    assert len({run.fields["displayName"] for run in service.runs.values()}) == 6

    assert "The W&B report is" in succeeds(
        "s --wandb --entity team", tmp_path, name="report", environment=service.environment
    )
    (report,) = service.reports
    assert re.search(r"\| 1 \| (adam|autosoap) \| [\d.]+ ± ", json.dumps(report, ensure_ascii=False))
    curves, trials = (block["metadata"] for block in report["blocks"] if block["type"] == "panel-grid")

    def selected(run_set):
        filters = json.dumps(run_set["filters"])
        return [run for name, run in service.runs.items() if name in filters and run.config["fingerprint"] in filters]

    for run_set in curves["runSets"]:
        assert [(run.config["method"], run.fields["jobType"]) for run in selected(run_set)] == [
            (run_set["name"], "ranked")
        ] * 2
    first = curves["panelBankSectionConfig"]["panels"][0]["config"]
    assert [first[key] for key in ("xAxis", "metrics", "groupAgg", "groupArea")] == [
        "sfo",
        ["train_loss"],
        "mean",
        "minmax",
    ]
    (plot,) = trials["panelBankSectionConfig"]["panels"]
    assert len(plot["config"]["columns"]) == 4
    assert len(selected(trials["runSets"][0])) == 2
    for run in selected(trials["runSets"][0]):
        config = flatten(json.loads(run.fields["config"]))
        values = {f"config:{key}": value for key, value in config.items()}
        values |= {f"summary:{key}": value for key, value in run.summary.items()}
        assert all(math.isfinite(values[column["accessor"]]) for column in plot["config"]["columns"])


@pytest.mark.parametrize(
    ("status", "more", "cause"),
    [
        ({"file_stream": 403}, "", "refused"),
        ({"file_stream": 429}, "wandb.finish_seconds=1", "rate limit"),
        ({"upsertBucket": 403}, "", "logged offline"),
        ({}, "+model.kills_helper_at=7", "helper process died"),
    ],
)
def test_a_failure_gives_one_line_whose_command_uploads_the_run(train, service, tmp_path, status, more, cause):
    service.status |= status
    done = train(f"{OWN} {more} wandb.mode=online hydra.run.dir='r 1'")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("\n") == 1, done
    line = done.stderr.strip()
    assert cause in line
    folder = RunFolder(tmp_path / "r 1")
    assert (folder.read_result()["status"], folder.read_result()["step"]) == ("finished", 15)
    service.status = dict.fromkeys(service.status, 200)
    service.runs.clear()
    sync(service, line.partition("with: ")[2], tmp_path)
    (run,) = service.runs.values()
    assert set(curve(run.history)) >= set(curve(folder.read_rows()))
    assert run.summary["status"] == "finished"


def test_under_a_rate_limit_only_the_first_job_of_a_sweep_waits(train, service):
    service.status["file_stream"] = 429
    done = train(f"-m {BUILT_IN} seed=0,1,2 wandb.mode=online wandb.finish_seconds=1")
    assert done.returncode == 0, done.stderr
    assert len(service.runs) == 1
    assert done.stderr.count("wandb sync") == len(done.stderr.splitlines()) == 3


def test_an_online_run_needs_a_login_before_it_trains(train, tmp_path):
    assert_refused(train(f"{BUILT_IN} wandb.mode=online hydra.run.dir=r", WANDB_API_KEY=""), "wandb login")
    assert not RunFolder(tmp_path / "r").holds_a_run()
