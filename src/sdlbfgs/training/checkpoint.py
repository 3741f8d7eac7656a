"""Checkpoints: tensors and plain values only, so that loading one runs no code."""

from typing import Any

import torch

from sdlbfgs.run_folder import FORMAT_VERSION, RunFolder, replacing


def save_checkpoint(folder: RunFolder, contents: dict[str, Any]) -> None:
    with replacing(folder.checkpoint_file) as stream:
        torch.save({"format_version": FORMAT_VERSION, **contents}, stream)
