"""Tests a job under submitit's local executor, whose controller requeues it as Slurm would."""

import os
import signal

import psutil
import pytest
from running import SMALL, Command, assert_same_run

from sdlbfgs.run_folder.folder import RunFolder

LONG = f"{SMALL} optimizer=sdlbfgs optimizer.lr=0.1 budget.steps=6000 evaluations=20"
LAUNCH = "-m hydra/launcher=submitit_local hydra.sweep.dir=s hydra.sweep.subdir=job"


def worker_of(command):
    children = psutil.Process(command.process.pid).children(recursive=True)
    (worker,) = (child for child in children if "submitit.core._submit" in child.cmdline())
    return worker


def test_a_preempted_job_is_requeued_and_goes_on_from_its_checkpoint(run, tmp_path):
    folder = RunFolder(tmp_path / "s/job")
    command = Command(f"{LAUNCH} {LONG}", tmp_path).wait_for(lambda: len(folder.read_rows()) > 1)
    worker = worker_of(command)
    os.kill(worker.pid, signal.SIGTERM)
    command.wait_for(folder.checkpoint_file.exists)
    assert worker.is_running()
    assert not folder.result_file.exists()
    os.kill(worker.pid, signal.SIGUSR2)
    command.wait_for(folder.result_file.exists)
    stopped = folder.read_result()
    rows = folder.read_rows()[:-1]

    done = command.finish()
    assert done.returncode == 0, done.stderr
    assert stopped["status"] == "interrupted"
    assert folder.read_result()["status"] == "finished"
    assert [row["seconds"] for row in folder.read_rows()[: len(rows)]] == pytest.approx([r["seconds"] for r in rows])
    assert_same_run(folder, run(base=LONG))
