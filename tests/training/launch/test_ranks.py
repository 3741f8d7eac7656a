import os
import signal
import socket
import subprocess
import sys
from unittest.mock import patch

import psutil
import pytest
import torch
from running import ROOT, SMALL, Command, assert_refused, succeeds, train_command, weights

from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.cluster import cluster_environment, is_first_process

DOUBLE = f"{SMALL} trainer.precision=64-true batch_size=21 budget.passes=12"
DOOMED = (
    "model=custom model._target_=own_code.Doomed dataset=custom dataset._target_=own_code.blobs optimizer=sgd "
    "wandb.mode=disabled trainer.devices=2 hydra.run.dir=r"
)


def ranks_of(command):
    children = psutil.Process(command.process.pid).children()
    return [child for child in children if "--multiprocessing-fork" in child.cmdline()]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return str(free.getsockname()[1])


def slurm_task(rank, count=2):
    job = {"SLURM_NTASKS": count, "SLURM_NTASKS_PER_NODE": count, "SLURM_NNODES": 1, "SLURM_JOB_NAME": "train"}
    task = {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": 0, "SLURM_NODELIST": "127.0.0.1"}
    return {name: str(value) for name, value in (job | task).items()} | {"GLOO_SOCKET_IFNAME": "lo"}


def assert_close(folder, alone):
    assert len(folder.read_rows()) == len(alone.read_rows())
    for row, expected in zip(folder.read_rows(), alone.read_rows(), strict=True):
        assert row | {"seconds": 0} == pytest.approx(expected | {"seconds": 0}, abs=1e-8, rel=0)
    torch.testing.assert_close(weights(folder), weights(alone), atol=1e-8, rtol=0)


def test_two_ranks_equal_one_process_in_a_sweep(run, tmp_path):
    methods = {"ssbroyden": "ssbroyden", "Twice": "custom optimizer._target_=own_optimizers.Twice"}
    sweep = "optimizer=ssbroyden,custom optimizer._target_=own_optimizers.Twice"
    succeeds(f"-m {DOUBLE} {sweep} trainer.devices=2 hydra.sweep.dir=s", tmp_path)
    for name, method in methods.items():
        (path,) = tmp_path.glob(f"s/{name}-*")
        assert_close(RunFolder(path), run(f"optimizer={method}", base=DOUBLE))


def test_the_automatic_method_on_two_ranks_differs_by_less_than_a_seed(run, tmp_path):
    """Its eigenvectors magnify rounding, so only the first gradients can agree closely."""
    overrides = f"{DOUBLE} optimizer=sdlbfgs_auto model=mlp model.hidden=[5]"
    succeeds(f"{overrides} trainer.devices=2 hydra.run.dir=r", tmp_path)
    ranks = RunFolder(tmp_path / "r").read_rows()
    seeds = [run(f"seed={k}", overrides).read_rows() for k in range(3)]
    assert ranks[0] == pytest.approx(seeds[0][0], rel=1e-12)
    ends = [rows[-1]["train_loss"] for rows in seeds]
    assert abs(ranks[-1]["train_loss"] - ends[0]) < max(ends) - min(ends) < ranks[0]["train_loss"] / 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs the names of threads")
@pytest.mark.parametrize("optimizer", ["own", "sdlbfgs_vr"])
def test_no_thread_of_gloo_outlives_a_rank(tmp_path, optimizer):
    """One that frees a tensor while the interpreter ends aborts a run that has finished."""
    program = "dataset=custom dataset._target_=own_lightning.Data model=custom model._target_=drawn_programs.Plain"
    keys = "+callbacks.threads._target_=own_lightning.NamingLastThreads budget.epochs=1 wandb.mode=disabled"
    assert train_command(f"{program} {keys} optimizer={optimizer} trainer.devices=2", tmp_path).returncode == 0
    for rank in range(2):
        assert "gloo" not in (tmp_path / f"threads{rank}").read_text()


def test_two_ranks_fit_amounts_and_end_quietly_under_wandb(run, tmp_path):
    (file := tmp_path / "a.csv").write_text("".join(f"{k % 7},{k % 5},{k % 7 + k % 3 / 3}\n" for k in range(60)))
    overrides = f"dataset=file dataset.path={file} optimizer=lbfgs model.hidden=[] trainer.precision=64-true"
    succeeds(f"{overrides} trainer.devices=2 hydra.run.dir=r", tmp_path)
    alone = run("wandb.mode=disabled", base=overrides).read_result()["test_rmse"]
    assert RunFolder(tmp_path / "r").read_result()["test_rmse"] == pytest.approx(alone, rel=1e-6)


def test_two_nodes_equal_one_process(run, tmp_path):
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "GLOO_SOCKET_IFNAME": "lo"}
    nodes = [
        Command(
            f"{DOUBLE} trainer.num_nodes=2 hydra.run.dir=n{rank}", tmp_path, environment=meeting | {"NODE_RANK": rank}
        )
        for rank in "01"
    ]
    assert [(done.returncode, done.stderr) for done in map(Command.finish, nodes)] == [(0, "")] * 2
    assert not (tmp_path / "n1").exists()
    assert_close(RunFolder(tmp_path / "n0"), run(base=DOUBLE))


def test_slurms_tasks_are_the_ranks_of_each_job_of_a_sweep(run, tmp_path):
    port = {"MASTER_PORT": free_port()}
    sweep = f"-m {DOUBLE} seed=0,1 trainer.devices=2 wandb.mode=offline hydra.sweep.dir=s"
    tasks = [Command(sweep, tmp_path, environment=slurm_task(rank) | port) for rank in range(2)]
    tasks[0].wait_for(lambda: list(tmp_path.glob("s/*/metrics.csv")))
    assert not any(map(ranks_of, tasks))
    assert [(done.returncode, done.stderr) for done in map(Command.finish, tasks)] == [(0, "")] * 2
    for seed in range(2):
        (path,) = tmp_path.glob(f"s/*-seed{seed}-*")
        assert_close(RunFolder(path), run(f"seed={seed}", base=DOUBLE))
        assert len(list(path.glob("wandb/offline-run-*"))) == 1


def test_two_ranks_of_torchrun_equal_one_process(run, tmp_path):
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    command = [sys.executable, *torchrun.split(), ROOT / "train.py", *DOUBLE.split(), "trainer.devices=2"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(command, cwd=tmp_path, env=environment, timeout=200, check=True)
    (path,) = tmp_path.glob("outputs/*/*")
    assert_close(RunFolder(path), run(base=DOUBLE))


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "kind", "is_first"),
    [
        (slurm_task(1), 2, 1, "SLURM", False),
        (slurm_task(1) | {"NODE_RANK": "1"}, 1, 1, "Lightning", True),
        (slurm_task(0, count=1) | {"NODE_RANK": "1"}, 4, 1, "Lightning", True),
        (slurm_task(0) | {"ENVIRONMENT": "BATCH"}, 2, 1, "Lightning", True),  # a script that does not call srun
        (slurm_task(0) | {"SLURM_NODEID": "1", "SLURM_NTASKS_PER_NODE": "1"}, 4, 2, "Lightning", False),
    ],
)
def test_who_starts_the_ranks(variables, devices, nodes, kind, is_first):
    with patch.dict(os.environ, variables):
        assert type(cluster_environment(devices, nodes)).__name__ == f"{kind}Environment"
        assert is_first_process(devices, nodes) == is_first


def test_tasks_that_are_not_the_ranks_are_refused(tmp_path):
    done = train_command("trainer.devices=2", tmp_path, environment=slurm_task(0, count=3))
    assert_refused(done, "3 processes, and the run 2 ranks", "trainer.devices")


def test_a_ranks_own_error_is_the_one_that_is_shown(tmp_path):
    done = train_command(f"{DOOMED} +model.dies=false", tmp_path)
    assert done.returncode == 1
    assert done.stderr.strip().endswith("ZeroDivisionError: in the user's model")


def test_nodes_need_a_meeting_point(tmp_path):
    assert_refused(train_command("trainer.num_nodes=2", tmp_path), "MASTER_ADDR")


def test_two_interrupted_ranks_go_on_as_one(run, tmp_path):
    overrides = f"{DOUBLE} optimizer=svrg optimizer.lr=0.1 budget.passes=150"
    folder = RunFolder(tmp_path / "r")
    command = Command(f"{overrides} trainer.devices=2 hydra.run.dir=r", tmp_path).wait_for(folder.metrics_file.exists)
    assert command.stop(signal.SIGTERM).returncode == 1
    assert folder.read_result()["status"] == "interrupted"
    succeeds("resume=r trainer.devices=1", tmp_path)
    assert_close(folder, run(base=overrides))


def test_when_one_rank_dies_the_others_end(tmp_path):
    folder = RunFolder(tmp_path / "r")
    command = Command(f"{DOOMED} +model.dies=true", tmp_path)
    command.wait_for(lambda: len(ranks_of(command)) == 2)
    started = ranks_of(command)
    assert_refused(command.finish(), "Rank 1", "resume=")
    assert folder.read_result()["status"] == "failed"
    assert not any(rank.is_running() for rank in started)
