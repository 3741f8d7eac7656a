"""Makes a job's run in this process, or on the ranks that Lightning's launcher spawns for it.

The launcher that spawns gets one job. Lightning's other launcher would start the whole command again in each rank.
"""

import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle

from sdlbfgs import given, notices
from sdlbfgs.errors import UserError
from sdlbfgs.pipes import surviving_a_closed_pipe
from sdlbfgs.training.config.cluster import cluster_environment
from sdlbfgs.training.loop.signals import StopRequest
from sdlbfgs.training.storage.job import Job


def run_job(job: Job) -> dict[str, Any]:
    """Makes the run, and returns the contents of `result.json`."""
    keys = job.config.trainer
    if keys.devices * keys.num_nodes > 1:
        environment = cluster_environment(keys.devices, keys.num_nodes)
        if not environment.creates_processes_externally:
            return _spawn(job, environment)
    return _import_training()(job)


@contextmanager
def as_a_guest() -> Iterator[None]:
    """Gives the garbage collector back what the runs have frozen, for a caller whose process goes on."""
    had_frozen_objects = gc.get_freeze_count()
    try:
        yield
    finally:
        if not had_frozen_objects:
            gc.unfreeze()
            _import_training.cache_clear()


@cache
def _import_training() -> Callable[[Job], dict[str, Any]]:
    """Imports the training loop, and returns its entry point.

    The garbage collector would search the objects of torch and Lightning in vain, in the import and after each job.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        from sdlbfgs.training.run.train import train

        if not gc.get_freeze_count():
            gc.freeze()
    finally:
        if was_enabled:
            gc.enable()
    return train


def _spawn(job: Job, environment: Any) -> dict[str, Any]:
    """Runs this node's ranks, passes signals on to them, and raises the error of the one that failed first."""
    import torch
    from lightning_fabric.strategies import DDPStrategy

    devices = [torch.device("cpu")] * job.config.trainer.devices  # only their number counts here
    strategy = DDPStrategy(parallel_devices=devices, cluster_environment=environment, start_method="spawn")
    strategy._configure_launcher()
    assert strategy.launcher
    work = cloudpickle.dumps((job, given.named_in(repr(job.config)), notices.sweep_folder()))
    earlier_children = set(multiprocessing.active_children())

    def pass_on(number: int) -> None:
        for rank in set(multiprocessing.active_children()) - earlier_children:
            with suppress(ProcessLookupError):  # a terminal sends Ctrl-C to the ranks too, and two would stop them
                os.kill(rank.pid or 0, signal.SIGTERM if number == signal.SIGINT else number)

    with ExitStack() as stack:
        errors = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(patch.dict(os.environ, _meeting_point(job, environment)))
        stack.enter_context(patch.dict(vars(sys.modules["__main__"]), _as_no_script(job)))
        stack.enter_context(patch.object(logging.getLogger("torch.multiprocessing.spawn"), "disabled", True))
        stop = stack.enter_context(StopRequest(job.requeue_signal, pass_on))
        try:
            return strategy.launcher.launch(_rank_main, work, errors)
        except torch.multiprocessing.ProcessExitedException as death:
            if stop.made or stop.wants_checkpoint:
                raise KeyboardInterrupt from None  # the ranks had not begun to train
            raise _failure(job, death, sorted(errors.iterdir())) from None


def _meeting_point(job: Job, environment: Any) -> dict[str, str]:
    """Returns the variables that keep the ranks of one node to themselves, or checks those of several nodes."""
    nodes = job.config.trainer.num_nodes
    if nodes == 1:
        loopback = "lo0" if sys.platform == "darwin" else "lo"
        return {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": os.environ.get("GLOO_SOCKET_IFNAME", loopback)}
    if not {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys() or not 0 <= environment.node_rank() < nodes:
        raise UserError(
            f"trainer.num_nodes={nodes} needs the same command on each node, with MASTER_ADDR, MASTER_PORT and a "
            "NODE_RANK from 0 up in its environment. Set them, or start a task for each rank with srun."
        )
    return {}


def _as_no_script(job: Job) -> dict[str, None]:
    """Returns the attributes that keep a rank from running the caller's script again, unless a `_target_` is in it."""
    return {} if "'__main__." in repr(job.config) else {"__spec__": None, "__file__": None}


@surviving_a_closed_pipe()
def _rank_main(work: bytes, errors: Path) -> dict[str, Any]:
    """Runs one rank. If it fails, it leaves its error in a file that is named after the time."""
    job, objects, sweep_folder = pickle.loads(work)  # from the parent process
    given.OBJECTS.update(objects)
    try:
        with notices.each_once(sweep_folder):
            return _import_training()(job)
    except KeyboardInterrupt:
        sys.exit(1)  # torch would let the rank end as if all were well
    except Exception as error:
        crash = RuntimeError(f"A rank failed.\n{traceback.format_exc()}")
        (errors / f"{time.time_ns()}-{os.getpid()}").write_bytes(
            pickle.dumps(error if isinstance(error, UserError) else crash)
        )
        sys.exit(1)


def _failure(job: Job, death: Any, error_files: list[Path]) -> Exception:
    """Returns the error that caused the others, which say only that a peer is gone.

    If a rank died or lost its connection, it also records that in the run folder.
    """
    errors = [pickle.loads(file.read_bytes()) for file in error_files if file.stat().st_size]  # from the ranks
    causes = [each for each in errors if "torch/distributed" not in str(each).rpartition("File ")[2]]
    if causes:
        return min(causes, key=lambda each: not isinstance(each, UserError))
    has_died = death.exit_code < 0 or not errors
    message = f"Rank {death.error_index} of this node died" if has_died else "A rank lost its connection to the others"
    message += f", so the run has ended. Go on with: {job.folder.resume_command()}"
    if job.is_first and job.folder.holds_a_run():
        with suppress(UserError):
            if job.folder.read_result()["status"] in ("unfinished", "failed"):
                job.folder.write_failure(message)
    return UserError(message)
