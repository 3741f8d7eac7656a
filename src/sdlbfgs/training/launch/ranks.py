"""Starts this node's ranks of a job, and ends them all when one ends badly.

Lightning's own launcher would run the whole command again in each rank, which breaks sweeps and resuming.
"""

import gc
import json
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import cloudpickle

from sdlbfgs import given
from sdlbfgs.errors import UserError
from sdlbfgs.training.loop.signals import StopRequest
from sdlbfgs.training.storage.job import Job, node_rank

GRACE_SECONDS = 2  # for the other ranks to say what they saw, once one has failed


def run_job(job: Job) -> dict[str, Any]:
    """Makes the run, in this process or in one for each device, and returns the contents of `result.json`."""
    trainer = job.config.trainer
    if trainer.devices * trainer.num_nodes == 1 or "LOCAL_RANK" in os.environ:  # as under torchrun
        return _import_training()(job)
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch) / f"{rank}.json" for rank in range(trainer.devices)]
        codes = _supervise(job, files)
        accounts = [json.loads(file.read_text("utf-8")) for file in files if file.exists()]
    if not any(codes):
        return accounts[0]["result"]
    raise _failure(job, codes, accounts)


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
        from sdlbfgs.training.loop.run import train

        if not gc.get_freeze_count():
            gc.freeze()
    finally:
        if was_enabled:
            gc.enable()
    return train


def _supervise(job: Job, files: list[Path]) -> list[int | None]:
    """Runs a rank for each file, and returns their exit codes, with None for a rank that had to be ended."""
    environment = _environment(job)
    ranks = []
    # Under submitit, SIGTERM must not end a rank that has yet to listen for it.
    prepare = partial(signal.signal, signal.SIGTERM, signal.SIG_IGN) if job.requeue_signal else None
    try:
        with StopRequest(job.requeue_signal) as stop:
            for rank, file in enumerate(files):
                process = subprocess.Popen(
                    [sys.executable, "-m", __name__, str(file)],
                    stdin=subprocess.PIPE,
                    env=environment | {"LOCAL_RANK": str(rank)},
                    start_new_session=True,  # so that a rank gets Ctrl-C only from here, and only once
                    preexec_fn=prepare,
                )
                ranks.append(process)
                assert process.stdin
                cloudpickle.dump((job, given.named_in(repr(job.config))), process.stdin)
                process.stdin.flush()
            return _wait_for(ranks, stop, job.requeue_signal)
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def _wait_for(ranks: list[subprocess.Popen[bytes]], stop: StopRequest, requeue_signal: int | None) -> list[int | None]:
    """Passes signals on to the ranks until all have ended, or until shortly after one fails. Returns the exit codes."""
    deadline = math.inf
    told_to_stop = False
    while True:
        codes = [process.poll() for process in ranks]
        if None not in codes or time.monotonic() >= deadline:
            break
        if stop.wants_checkpoint or (stop.made and not told_to_stop):
            told_to_stop = stop.made
            stop.wants_checkpoint = False
            # Under submitit, SIGTERM asks only for a checkpoint, and the requeue signal stops the run.
            number = requeue_signal if told_to_stop and requeue_signal else signal.SIGTERM
            for process in ranks:
                process.send_signal(number)
        if any(codes):
            deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        time.sleep(0.05)
    if told_to_stop and any(codes):
        raise KeyboardInterrupt  # the ranks had not begun to train
    return codes


def _environment(job: Job) -> dict[str, str]:
    """Returns the environment by which this node's ranks find each other, and those of the other nodes."""
    trainer = job.config.trainer
    environment = dict(os.environ)
    if trainer.num_nodes == 1:
        with socket.create_server(("127.0.0.1", 0)) as free:
            environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "NODE_RANK": "0"}
        environment.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    elif not {"MASTER_ADDR", "MASTER_PORT"} <= environment.keys() or not 0 <= node_rank() < trainer.num_nodes:
        raise UserError(
            f"trainer.num_nodes={trainer.num_nodes} needs the same command on each node, with MASTER_ADDR, "
            "MASTER_PORT and a NODE_RANK from 0 up in its environment. Set them."
        )
    else:
        environment["NODE_RANK"] = str(node_rank())
    world_size = str(trainer.devices * trainer.num_nodes)
    return environment | {"WORLD_SIZE": world_size, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}


def _failure(job: Job, codes: list[int | None], accounts: list[dict[str, Any]]) -> Exception:
    """Returns the error that caused the others, which say only that a peer is gone.

    If a rank died or lost its connection, it also records that in the run folder.
    """
    refusal = next((account["refusal"] for account in accounts if "refusal" in account), None)
    if refusal:
        return UserError(refusal)
    crashes = sorted((account for account in accounts if "crash" in account), key=lambda account: account["time"])
    killed = [rank for rank, code in enumerate(codes) if code and (code < 0 or not crashes)]
    if not killed:
        first_traceback = crashes[0]["crash"]
        last_frame = first_traceback.rpartition("File ")[2]
        if "torch/distributed" not in last_frame:
            return RuntimeError(f"A rank failed.\n{first_traceback}")
    message = f"Rank {killed[0]} of this node died" if killed else "A rank lost its connection to the others"
    message += f", so the run has ended. Go on with: {job.folder.resume_command()}"
    if node_rank() == 0 and job.folder.holds_a_run() and not job.folder.result_file.exists():
        with suppress(UserError):
            job.folder.write_failure(message)
    return UserError(message)


def _rank_main(account_file: Path) -> None:
    """Runs one rank, and writes an account of how it ended for the parent process."""
    job, objects = pickle.load(sys.stdin.buffer)  # from the parent process
    given.OBJECTS.update(objects)

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # returns only when the parent's end of the pipe closes
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    account: dict[str, Any]
    try:
        account = {"result": run_job(job)}
    except UserError as error:
        account = {"refusal": str(error)}
    except Exception:
        account = {"crash": traceback.format_exc(), "time": time.time()}
    account_file.with_suffix(".partial").write_text(json.dumps(account), "utf-8")
    account_file.with_suffix(".partial").replace(account_file)
    sys.exit(0 if "result" in account else 1)


if __name__ == "__main__":
    _rank_main(Path(sys.argv[1]))
