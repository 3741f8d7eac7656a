"""Tests a job under submitit's local executor, whose controller requeues it as Slurm would."""

import os
import signal

import psutil
import pytest
from running import SMALL, Command, assert_refused, assert_same_run, succeeds, train_command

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


def test_a_trial_that_runs_out_of_time_is_not_scored_and_goes_on(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, signal, pytorch_lightning as pl\n"
        "class Limit(pl.Callback):\n"
        "    def on_train_batch_end(self, trainer, *_):\n"
        "        if trainer.global_step == 5 and 'LIMIT' in os.environ:\n"
        "            os.kill(os.getpid(), signal.SIGUSR2)\n"
    )
    study = f"-m {SMALL} sweep=study optimizer=sgd budget.passes=1 tune.trials=1 tune.seeds=1 hydra.sweep.dir=s"
    study += " +callbacks.limit._target_=slow.Limit"
    launcher = "hydra/launcher=submitit_local hydra.launcher.timeout_min=5 +hydra.launcher.max_num_timeout=0"
    assert_refused(train_command(f"{study} {launcher}", tmp_path, environment={"LIMIT": "1"}), "ran out of time")
    (trial,) = (RunFolder(file.parent) for file in tmp_path.glob("s/study/*/result.json"))
    assert (trial.read_result()["status"], trial.read_result()["step"]) == ("interrupted", 5)
    first_row = trial.read_rows()[0]
    assert "not reused" not in succeeds(study, tmp_path)
    assert (trial.read_result()["status"], repr(trial.read_rows()[0])) == ("finished", repr(first_row))
