"""Starts this node's ranks of a job, and ends them all when one ends badly.

Lightning's own launcher would run the whole command again in each rank, which breaks sweeps and resuming.
"""

import gc
import json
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
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.training.loop.signals import StopRequest
from sdlbfgs.training.storage.job import Job, node_rank

GRACE_SECONDS = 2  # for the other ranks to say what they saw, once one has failed


def run_job(job: Job) -> dict[str, Any]:
    """Returns the contents of `result.json`."""
    trainer = job.config.trainer
    if trainer.devices * trainer.num_nodes == 1 or "LOCAL_RANK" in os.environ:  # as under torchrun
        return _import_training()(job)
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch) / f"{rank}.json" for rank in range(trainer.devices)]
        codes = _supervise(job, files)
        outcomes = [json.loads(file.read_text("utf-8")) for file in files if file.exists()]
    if not any(codes):
        return outcomes[0]["result"]
    raise _failure(job, codes, outcomes)


@cache
def _import_training() -> Callable[[Job], dict[str, Any]]:
    """torch and Lightning take seconds to import, and the garbage collector would add to them by searching in vain."""
    gc.disable()
    try:
        from sdlbfgs.training.loop.run import train

        gc.freeze()
    finally:
        gc.enable()
    return train


def _supervise(job: Job, files: list[Path]) -> list[int | None]:
    """Returns the exit codes, with None for a rank that had to be ended."""
    environment, ranks = _environment(job), []
    # Under submitit, SIGTERM must not end a rank that has yet to listen for it.
    prepare = partial(signal.signal, signal.SIGTERM, signal.SIG_IGN) if job.requeue_signal else None
    try:
        with StopRequest(job.requeue_signal) as stop:
            for rank, file in enumerate(files):
                # In a session of its own, a rank gets Ctrl-C only from here, and only once.
                command, own = [sys.executable, "-m", __name__, str(file)], environment | {"LOCAL_RANK": str(rank)}
                process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, env=own, start_new_session=True, preexec_fn=prepare
                )
                ranks.append(process)
                assert process.stdin
                pickle.dump(job, process.stdin)
                process.stdin.flush()
            deadline, told = float("inf"), False
            while None in (codes := [process.poll() for process in ranks]) and time.monotonic() < deadline:
                if stop.wants_checkpoint or (stop.made and not told):
                    told, stop.wants_checkpoint = stop.made, False
                    for process in ranks:
                        process.send_signal((told and job.requeue_signal) or signal.SIGTERM)
                if any(codes):
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
                time.sleep(0.05)
            if told and any(codes):
                raise KeyboardInterrupt  # the ranks had not begun to train
            return codes
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def _environment(job: Job) -> dict[str, str]:
    trainer, environment = job.config.trainer, dict(os.environ)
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


def _failure(job: Job, codes: list[int | None], outcomes: list[dict[str, Any]]) -> Exception:
    """The first cause, where the other ranks report only that their peer is gone."""
    if refusal := next((outcome["refusal"] for outcome in outcomes if "refusal" in outcome), None):
        return UserError(refusal)
    crashes = sorted((outcome for outcome in outcomes if "crash" in outcome), key=lambda outcome: outcome["time"])
    killed = [rank for rank, code in enumerate(codes) if code and (code < 0 or not crashes)]
    if not killed and "torch/distributed" not in crashes[0]["crash"].rpartition("File ")[2]:
        return RuntimeError(f"A rank failed.\n{crashes[0]['crash']}")
    message = f"Rank {killed[0]} of this node died" if killed else "A rank lost its connection to the others"
    message += f", so the run has ended. Go on with: {job.folder.resume_command()}"
    if node_rank() == 0 and job.folder.holds_a_run() and not job.folder.result_file.exists():
        with suppress(UserError):
            job.folder.write_failure(message)
    return UserError(message)


def _rank_main(outcome_file: Path) -> None:
    job = pickle.load(sys.stdin.buffer)  # from the parent process

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    outcome: dict[str, Any]
    try:
        outcome = {"result": run_job(job)}
    except UserError as error:
        outcome = {"refusal": str(error)}
    except Exception:
        outcome = {"crash": traceback.format_exc(), "time": time.time()}
    outcome_file.with_suffix(".partial").write_text(json.dumps(outcome), "utf-8")
    outcome_file.with_suffix(".partial").replace(outcome_file)
    sys.exit(0 if "result" in outcome else 1)


if __name__ == "__main__":
    _rank_main(Path(sys.argv[1]))
