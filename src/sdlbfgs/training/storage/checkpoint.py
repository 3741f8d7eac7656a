"""Checkpoints: tensors and plain values only, so that loading one runs no code."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import FORMAT_VERSION, RunFolder, check_version, replacing

Checkpoint = dict[str, Any]
_KEYS = {"format_version", "config", "data", "state_dict", "iterate", "plan", "meter", "rows", "random"}


def save_checkpoint(folder: RunFolder, contents: Checkpoint) -> None:
    with replacing(folder.checkpoint_file) as stream:
        try:
            torch.save({"format_version": FORMAT_VERSION, **contents}, stream)
        except RuntimeError as error:  # torch hides a full disk behind an error of its own
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise


def load_checkpoint(file: Path) -> Checkpoint:
    if not file.is_file():
        raise UserError(f"There is no checkpoint at {file}. Name a run folder that sdlbfgs wrote.")
    damaged = UserError(f"{file} is damaged, or not from sdlbfgs. Restore it from a copy, or start a new run.")
    try:
        with zipfile.ZipFile(file) as archive:  # torch.load does not compare the checksums
            intact = archive.testzip() is None
        checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        version = int(checkpoint["format_version"])
    except Exception as error:  # of many kinds, by where the damage is
        raise damaged from error
    check_version(version, file)
    if not intact or not checkpoint.keys() >= _KEYS:
        raise damaged
    return checkpoint


def locate(path: Path) -> tuple[RunFolder | None, Path]:
    """The run folder and the checkpoint that `path` means. A checkpoint that was copied away has no folder."""
    path = path.expanduser().resolve()
    if path.is_file():
        folder = RunFolder(path.parent.parent)
        return (folder if path.parent.name == "checkpoints" and folder.config_file.exists() else None), path
    folder = RunFolder(path)
    if not folder.config_file.exists() and not folder.checkpoint_file.exists():
        raise UserError(f"{path} holds no run. Name a run folder, the one with config.yaml, or a checkpoint.")
    return folder, folder.checkpoint_file


def trusted_config(folder: RunFolder | None, checkpoint: Checkpoint | None) -> dict[str, Any]:
    """A `_target_` names code to run, so it counts only in config.yaml, where the user can read it."""
    if folder and (folder.config_file.exists() or not checkpoint):
        return folder.read_config()
    assert checkpoint
    if "_target_" in repr(checkpoint["config"]):
        raise UserError("This run names code of its own by _target_. Name its run folder, with config.yaml in it.")
    return checkpoint["config"]
