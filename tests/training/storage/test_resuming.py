import os
import random
import resource
import shlex
import shutil
import signal
import time
from functools import partial

import pytest
import torch
from running import (
    SMALL,
    Command,
    assert_refused,
    assert_same_run,
    leave_out_pictures,
    succeeds,
    train_command,
    train_in_process,
)

from sdlbfgs.run_folder.folder import RunFolder

OWN = "model=custom model._target_=own_code.stateful dataset=custom dataset._target_=own_code.blobs wandb.mode=disabled"
LONG = f"{SMALL} optimizer=sdlbfgs optimizer.lr=0.1 budget.steps=1500"


def contents(folder):
    return {path: path.read_bytes() for path in folder.path.rglob("*") if path.is_file()}


def modified(file):
    return file.stat().st_mtime_ns if file.exists() else None


@pytest.fixture
def folder(tmp_path):
    return RunFolder(tmp_path / "mine")


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        leave_out_pictures(patch.setattr)
        return train_in_process(f"{SMALL} optimizer=sdlbfgs_vr budget.steps=40", tmp_path_factory.mktemp("finished"))


@pytest.fixture
def finished(trained_once, tmp_path):
    """Returns a copy of a finished run, which the test may change."""
    return RunFolder(shutil.copytree(trained_once.path, tmp_path / "finished"))


@pytest.fixture(scope="module")
def left_alone(tmp_path_factory):
    """Returns the long run, made without a break."""
    with pytest.MonkeyPatch.context() as patch:
        leave_out_pictures(patch.setattr)
        return train_in_process(LONG, tmp_path_factory.mktemp("left_alone"))


@pytest.mark.parametrize(
    "overrides",
    [
        f"{SMALL} optimizer=sdlbfgs_vr warm_start.steps=30 optimizer.inner_steps=5 budget.steps=250 "
        "output.iterate=uniform",
        f"{SMALL} optimizer=sdlbfgs_auto model=mlp model.hidden=[5] budget.passes=60",
        f"{OWN} optimizer=sdlbfgs optimizer.lr=0.1 batch_size=20 budget.steps=200",
    ],
    ids=["variance-reduced", "auto", "dropout and BatchNorm"],
)
def test_six_kills_change_nothing(run, folder, tmp_path, overrides):
    """With a checkpoint after every step, most kills land in the middle of a write."""
    arguments = f"{overrides} evaluations=10 checkpoint.seconds=0 hydra.run.dir=mine"
    moments = random.Random(0)
    for _ in range(6):
        before = modified(folder.checkpoint_file)
        command = Command(arguments, tmp_path).wait_for(lambda: modified(folder.checkpoint_file) != before)  # noqa: B023
        time.sleep(moments.uniform(0, 0.02))
        assert command.stop(signal.SIGKILL).returncode == -signal.SIGKILL
        arguments = "resume=mine"
    succeeds("resume=mine checkpoint.seconds=60", tmp_path)
    assert_same_run(folder, run("evaluations=10", base=overrides))


def test_a_run_killed_before_its_first_checkpoint_starts_again(left_alone, folder, tmp_path):
    Command(f"{LONG} hydra.run.dir=mine", tmp_path).wait_for(folder.metrics_file.exists).stop(signal.SIGKILL)
    assert not folder.checkpoint_file.exists()
    succeeds("resume=mine", tmp_path)
    assert_same_run(folder, left_alone)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_gives_the_command_that_goes_on(left_alone, tmp_path, number):
    folder = RunFolder(tmp_path / "my run (1), née 'x'")
    command = Command(f'{LONG} "hydra.run.dir={folder.path.name}"', tmp_path).wait_for(folder.metrics_file.exists)
    done = command.stop(number)
    assert done.returncode == 1
    assert done.stderr == ""
    assert folder.read_result()["status"] == "interrupted"
    _, argument = shlex.split(done.stdout.partition("Go on with: ")[2].partition("\n")[0])
    succeeds(shlex.quote(argument), tmp_path)
    assert_same_run(folder, left_alone)


@pytest.mark.parametrize("optimizer", ["sgd", "svrg", "sdbfgs", "sdlbfgs", "sdlbfgs_vr", "adam", "lbfgs"])
def test_an_extended_run_ends_where_a_longer_one_does(run, tmp_path, optimizer):
    common = f"optimizer={optimizer} schedule=constant " + "optimizer.lr=0.05" * (optimizer != "lbfgs")
    short, long = run(f"{common} budget.passes=3.5"), run(f"{common} budget.passes=8")
    succeeds(f"resume={short.path} budget.passes=8", tmp_path)
    assert short.read_rows()[-1] | {"seconds": 0} == long.read_rows()[-1] | {"seconds": 0}
    sfo = [row["sfo"] for row in short.read_rows()]
    assert sfo == sorted(set(sfo))


def test_an_extended_automatic_run_goes_lower(run, tmp_path):
    folder = run("optimizer=sdlbfgs_auto budget.passes=3")
    before = folder.read_result()
    succeeds(f"resume={folder.path} budget.passes=20", tmp_path)
    assert folder.read_result()["train_loss"] < before["train_loss"]
    assert folder.read_result()["sfo"] <= 20 * 601


def test_a_finished_run_says_so(finished, tmp_path):
    before = contents(finished)
    assert "already finished" in succeeds(f"resume={finished.checkpoint_file}", tmp_path)
    assert contents(finished) == before


def test_a_run_can_go_on_in_another_folder(finished, folder, tmp_path):
    before = contents(finished)
    succeeds(f"resume={finished.path} budget.steps=50 hydra.run.dir=mine", tmp_path)
    assert contents(finished) == before
    assert folder.read_rows()[:5] == finished.read_rows()
    assert folder.read_result()["step"] == 50


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("resume={} optimizer.lr=0.5 budget.steps=50", "optimizer.lr=0.5 contradicts the run, which has 0.1"),
        ("resume={} optimizer=sgd", "optimizer=sgd contradicts"),
        ("resume={} budget.steps=10", "already spent 40 steps"),
        ("resume={}/nowhere", "holds no run"),
        ("hydra.run.dir={}", "already holds a run"),
    ],
)
def test_a_contradiction_destroys_nothing(finished, tmp_path, overrides, message):
    before = contents(finished)
    assert_refused(train_command(overrides.format(finished.path), tmp_path), message)
    assert contents(finished) == before


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_bad_checkpoint_is_refused_and_runs_no_code(finished, tmp_path):
    file = finished.checkpoint_file
    whole = file.read_bytes()
    saved = torch.load(file)
    spot = whole.index(saved["state_dict"]["weight"].numpy().tobytes())
    for spoil, message in (
        (lambda: file.write_bytes(whole[:-500]), "damaged"),
        (lambda: file.write_bytes(whole[:spot] + bytes([whole[spot] ^ 1]) + whole[spot + 1 :]), "damaged"),
        (lambda: torch.save(saved | {"rows": Trap(tmp_path / "sprung")}, file), "damaged"),
        (lambda: torch.save(saved | {"format_version": 99}, file), "Upgrade"),
    ):
        spoil()
        before = contents(finished)
        assert_refused(train_command(f"resume={finished.path} budget.steps=50", tmp_path), message, str(file))
        assert contents(finished) == before
        assert not (tmp_path / "sprung").exists()


def test_a_full_disk_keeps_the_last_checkpoint(run, finished, tmp_path):
    before = finished.checkpoint_file.read_bytes()
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)
    assert_refused(train_command(f"resume={finished.path} budget.steps=50", tmp_path, prepare=limit), "Cannot write")
    assert finished.checkpoint_file.read_bytes() == before
    assert not list(finished.path.rglob("*.partial"))
    succeeds(f"resume={finished.path}", tmp_path)
    assert (
        finished.read_result()["train_loss"] == run("optimizer=sdlbfgs_vr budget.steps=50").read_result()["train_loss"]
    )


def test_data_may_move_but_not_change(folder, tmp_path):
    table = "".join(f"{k % 7},{k % 2 * 9 + k % 5},{k % 2}\n" for k in range(40))
    (tmp_path / "a.csv").write_text(table)
    succeeds("dataset=file dataset.path=a.csv budget.steps=5 wandb.mode=disabled hydra.run.dir=mine", tmp_path)
    shutil.copy(tmp_path / "a.csv", tmp_path / "b.csv")
    (tmp_path / "a.csv").write_text(table.replace("6,", "9,"))
    before = contents(folder)
    assert_refused(train_command("resume=mine budget.steps=9", tmp_path), "a.csv", "has changed")
    assert contents(folder) == before
    succeeds("resume=mine budget.steps=9 dataset.path=b.csv", tmp_path)


def test_two_processes_cannot_share_a_folder(folder, tmp_path):
    first = Command(f"{LONG} budget.steps=100000000 hydra.run.dir=mine", tmp_path).wait_for(folder.metrics_file.exists)
    second = train_command("resume=mine", tmp_path)
    first.stop(signal.SIGKILL)
    assert_refused(second, "Another process")
