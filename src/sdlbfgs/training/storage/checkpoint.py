"""Saves and loads checkpoints, those of older formats included.

A checkpoint is Lightning's, with the run's own state under one key. It has tensors and plain values only, so that
loading it runs no code.
"""

import zipfile
from pathlib import Path
from typing import Any

import torch

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.folder import RUN, RunFolder, check_version
from sdlbfgs.run_folder.writing import replacing
from sdlbfgs.training.storage.migration import migrated

Checkpoint = dict[str, Any]
_RUN_KEYS = {"config", "data", "iterate", "method", "meter", "rows", "ranks"}


def save_checkpoint(file: Path, contents: Checkpoint) -> None:
    with replacing(file) as stream:
        try:
            torch.save(contents, stream)
        except RuntimeError as error:  # torch hides a full disk behind an error of its own
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def load_checkpoint(file: Path) -> Checkpoint:
    """Returns a checkpoint of any format, laid out as the present one is."""
    checkpoint = load_weights(file)
    if not checkpoint.get(RUN, {}).keys() >= _RUN_KEYS:
        raise UserError(f"{file} has the weights, but not the run's config and state. Name the run's last.ckpt.")
    return checkpoint


def load_weights(file: Path) -> Checkpoint:
    """Returns a checkpoint that may lack the run's own state."""
    if not file.is_file():
        raise UserError(f"There is no checkpoint at {file}. Name a run folder that sdlbfgs wrote.")
    damaged = UserError(f"{file} is damaged, or not from sdlbfgs. Restore it from a copy, or start a new run.")
    try:
        with zipfile.ZipFile(file) as archive:  # torch.load does not compare the checksums
            intact = archive.testzip() is None
        checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        version = int(checkpoint["format_version"])
        checkpoint = migrated(checkpoint)
    except Exception as error:  # its class depends on where the damage is
        raise damaged from error
    check_version(version, file)
    if not intact or "state_dict" not in checkpoint:
        raise damaged
    return checkpoint


def locate(path: Path) -> tuple[RunFolder | None, Path]:
    """Returns the run folder and the checkpoint that `path` means. A checkpoint that was copied away has no folder."""
    path = path.expanduser().resolve()
    if path.is_file():
        folder = RunFolder(path.parent.parent)
        is_in_run_folder = path.parent.name == "checkpoints" and folder.config_file.exists()
        return (folder if is_in_run_folder else None), path
    folder = RunFolder(path)
    if not folder.config_file.exists() and not folder.checkpoint_file.exists():
        raise UserError(f"{path} holds no run. Name a run folder, the one with config.yaml, or a checkpoint.")
    return folder, folder.checkpoint_file


def trusted_config(folder: RunFolder | None, checkpoint: Checkpoint | None) -> dict[str, Any]:
    """Returns the run's config, from config.yaml if there is one, and else from the checkpoint.

    A `_target_` names code to run. So it is taken only from config.yaml, which the user can read first.
    """
    if folder and (folder.config_file.exists() or not checkpoint):
        return folder.read_config()
    assert checkpoint
    if "_target_" in repr(checkpoint[RUN]["config"]):
        raise UserError("This run names code of its own by _target_. Name its run folder, with config.yaml in it.")
    return checkpoint[RUN]["config"]
