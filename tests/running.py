"""Runs the product for the tests: in this process, as a command, or on several ranks."""

import gc
import multiprocessing
import os
import shlex
import signal
import struct
import subprocess
import sys
import tempfile
import time
import tomllib
from datetime import timedelta
from pathlib import Path
from pkgutil import resolve_name

import torch
from hydra import compose, initialize_config_dir

from sdlbfgs.report import panels, run_figure
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.composing import CONFIG_DIR, resolved
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.run.components import BUILT_IN
from sdlbfgs.training.storage.job import Job

ROOT = Path(__file__).parents[1]
SMALL = (
    "dataset.features=40 dataset.density=0.2 dataset.train_size=601 dataset.test_size=300 batch_size=20 "
    "evaluations=4 wandb.mode=disabled"
)
FOR_ANY_LOSS = [name for name in BUILT_IN["optimizer"] if name not in ("levenberg_marquardt", "gauss_newton", "own")]
SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "pytest",
        "sdlbfgs.training.cli",
        "sdlbfgs.training.run.train",
        "sdlbfgs.report.page",
        "sklearn.datasets",
        "torch._dynamo",
        "wandb",
    ]
)


def composed(overrides):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return parse_config(resolved(compose("config", shlex.split(overrides))))


def train_in_process(overrides, path):
    from sdlbfgs.training.run.train import train

    folder = RunFolder(path)
    train(Job(composed(overrides), folder))
    return folder


def leave_out_pictures(set_attribute=setattr):
    """Stops runs from drawing curves.png, and reports from rendering their figures. Both take longer than a run."""
    set_attribute(run_figure, "save_run_curves", lambda *_: None)
    set_attribute(panels, "_saved", lambda *_: b"")


def _call(entry, arguments, cwd, environment, streams, prepare, pictures):
    gc.freeze()  # or the first collection walks through all of torch
    os.chdir(cwd)
    os.environ.update(environment)
    for number, file in enumerate(streams, start=1):
        os.dup2(os.open(file, os.O_WRONLY), number)
    sys.argv = arguments
    if not pictures:
        leave_out_pictures()
    if prepare:
        prepare()
    resolve_name(entry)()


class Command:
    """Runs a command in a process of its own, forked from one that has already paid for the imports."""

    def __init__(self, arguments, cwd, name="train", environment=(), prepare=None, pictures=False):
        self._scratch = tempfile.TemporaryDirectory()
        self._streams = [Path(self._scratch.name) / stream for stream in ("stdout", "stderr")]
        for file in self._streams:
            file.touch()
        words = [f"sdlbfgs-{name}", *shlex.split(arguments)]
        call = SCRIPTS[words[0]], words, cwd, dict(environment), self._streams, prepare, pictures
        self.process = _FORKS.Process(target=_call, args=call)
        self.process.start()

    def wait_for(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.is_alive(), self.finish()
            assert time.monotonic() < deadline, self.stop(signal.SIGKILL)
            time.sleep(0.002)
        return self

    def stop(self, number):
        if self.process.is_alive():
            os.kill(self.process.pid, number)
        return self.finish()

    def finish(self):
        self.process.join(200)
        self.process.kill()
        with self._scratch:
            return subprocess.CompletedProcess([], self.process.exitcode, *(f.read_text() for f in self._streams))


def train_command(overrides, cwd, **options):
    return Command(overrides, cwd, **options).finish()


def succeeds(overrides, cwd, **options):
    done = train_command(overrides, cwd, **options)
    assert done.returncode == 0, done.stderr
    assert done.stderr == "", done.stderr
    return done.stdout


def assert_refused(done, *words):
    assert done.returncode == 1, done.stderr
    assert done.stderr.count("\n") == 1, done.stderr
    assert all(word in done.stderr for word in words), done.stderr


def train_script(overrides, cwd):
    """Runs `python train.py` from a cold start."""
    command = [sys.executable, ROOT / "train.py", *shlex.split(overrides)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200, check=False)


def weights(folder):
    return torch.load(folder.checkpoint_file, weights_only=True)["state_dict"]


def assert_same_run(first, second):
    assert without_seconds(first) == without_seconds(second)
    torch.testing.assert_close(weights(first), weights(second), atol=0, rtol=0)


def without_seconds(folder):
    return [{key: repr(value) for key, value in row.items() if key != "seconds"} for row in folder.read_rows()]


def _rank(rank, count, folder, function, arguments):
    gc.freeze()
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    store = torch.distributed.FileStore(f"{folder}/store", count)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=count, timeout=timedelta(minutes=1))
    torch.save(function(*arguments), f"{folder}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def on_ranks(count, function, *arguments):
    """Returns what the function returns on each of so many gloo ranks. An error on any of them is raised here."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(
            _rank, (count, folder, function, arguments), count, start_method="forkserver"
        )
        return [torch.load(f"{folder}/{rank}.pt") for rank in range(count)]


def wandb_records(folder):
    """Yields the records of a run's offline W&B log, which is a file in LevelDB's log format."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # as at a command's exit: until then, its service may not have written the file
    (file,) = folder.path.glob("wandb/offline-run-*/*.wandb")
    contents = file.read_bytes()
    position = 7  # the file's header has 7 bytes, and so has each record's
    pending = b""
    while position + 7 <= len(contents):
        left_in_block = 32768 - position % 32768
        if left_in_block < 7:
            position += left_in_block
        _, length, kind = struct.unpack_from("<IHB", contents, position)
        pending += contents[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # a whole record, or its last piece
            yield Record.FromString(pending)
            pending = b""
