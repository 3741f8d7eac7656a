"""Writes and reads a run's checkpoints for Lightning: whole or not at all, and with nothing in them that runs code."""

import os
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import ListConfig
from torch import Tensor

from sdlbfgs.notices import say
from sdlbfgs.run_folder.folder import FORMAT_VERSION, RUN
from sdlbfgs.training.loop.bad_steps import has_finite_weights, is_spoiled
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from sdlbfgs.training.storage.foreign_state import capture, restore
from sdlbfgs.training.storage.migration import fit_to_module, split_off_wrapper, with_wrapper

_PLAIN = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device, torch.Size)
_NOT_FOR_RESUMING = ("hyper_parameters", "datamodule_hyper_parameters")
_LEFT_OUT = object()  # stands for a value that has no plain form


class CheckpointFiles:
    """Takes the place of Lightning's `CheckpointIO`, for `last.ckpt` and for what any callback saves."""

    def __init__(self, problem: TrainingProblem, is_own: bool) -> None:
        self.loaded: Checkpoint | None = None  # for Lightning's next load, so that the file is read once
        self._problem = problem
        self._noted: set[str] = set()
        self._saved_twice = () if is_own else ("optimizer_states",)  # a method has its optimizer in its own state

    def save_checkpoint(self, checkpoint: Checkpoint, path: str | Path, storage_options: Any = None) -> None:
        if Path(path).exists() and (
            is_spoiled(checkpoint["state_dict"]) or not has_finite_weights(self._problem.module)
        ):
            return  # the last good weights are worth more
        contents = {"format_version": FORMAT_VERSION, **checkpoint}
        run: dict[str, Any] = dict(contents.get(RUN, {}), wrapper={})
        contents[RUN] = run
        if self._problem.is_wrapped:
            contents["state_dict"], run["wrapper"] = split_off_wrapper(contents["state_dict"])
            iterate = run.get("iterate")
            run["iterate"] = split_off_wrapper(iterate)[0] if iterate else iterate
        elif self._problem.keywords:
            contents.setdefault("hyper_parameters", self._problem.keywords)  # for `load_from_checkpoint`
        # These may name OmegaConf's class, but the hyperparameters are saved as a plain dict.
        for key in ("hparams_type", "datamodule_hparams_type"):
            contents.pop(key, None)
        save_checkpoint(Path(path), self._without_objects(contents))

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> Checkpoint:
        checkpoint = self.loaded
        self.loaded = None
        return checkpoint or self.for_module(load_checkpoint(Path(path)))

    def for_module(self, checkpoint: Checkpoint) -> Checkpoint:
        """Undoes what saving has changed. The counters of Lightning's loops are left out, since the run sets them."""
        run = checkpoint[RUN]
        for key, saved in run.get("encoded", {}).items():
            checkpoint[key] = restore(None, (), saved, strict=False)
        if self._problem.is_wrapped:
            checkpoint["state_dict"] = with_wrapper(checkpoint["state_dict"], run["wrapper"])
            if run["iterate"]:
                run["iterate"] = with_wrapper(run["iterate"], {})
        checkpoint.pop("loops", None)
        fit_to_module(checkpoint, self._problem.module)
        return checkpoint

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)

    def teardown(self) -> None:
        """Does nothing, since no file stays open."""

    def _without_objects(self, contents: Checkpoint) -> Checkpoint:
        """Returns the contents in a form that `weights_only=True` loads.

        A part that resuming needs, and that holds arrays, deques or sets, also gets an encoded copy which keeps them.
        """
        plain = {}
        encoded = {}
        on_cpu: dict[int, Tensor] = {}
        for key, value in contents.items():
            left_out: list[tuple[str, Any]] = []
            kept = _plain(value, key, left_out, on_cpu)
            if kept is not _LEFT_OUT:
                plain[key] = kept
            if left_out and key not in (*_NOT_FOR_RESUMING, *self._saved_twice, RUN):
                encoded[key] = capture(value)
                left_out = [(name, part) for name, part in left_out if capture(part)[0] == "object"]
            if key not in self._saved_twice:
                for name, part in left_out:
                    self._note_left_out(name, part)
        plain[RUN]["encoded"] = encoded
        return plain

    def _note_left_out(self, name: str, value: Any) -> None:
        """Tells the user, once in a run, that checkpoints lack this value."""
        sentence = f"Note: checkpoints leave out {name}, a {type(value).__name__}, whose loading would run code."
        if sentence not in self._noted:
            self._noted.add(sentence)
            say(sentence)


def _plain(value: Any, name: str, left_out: list[tuple[str, Any]], on_cpu: dict[int, Tensor]) -> Any:
    """Returns the value as tensors on the CPU and plain values, without the parts that it adds to `left_out`.

    `on_cpu` has each tensor's copy under the tensor's id, so that one which occurs twice is stored once.
    """
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Tensor):
        if id(value) not in on_cpu:
            on_cpu[id(value)] = value.detach().cpu()
        return on_cpu[id(value)]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping) and all(type(key) in _PLAIN for key in value):
        kept: Any = OrderedDict() if isinstance(value, OrderedDict) else {}
        for key, item in value.items():
            plain_item = _plain(item, f"{name}.{key}", left_out, on_cpu)
            if plain_item is not _LEFT_OUT:
                kept[key] = plain_item
        if isinstance(value, OrderedDict) and hasattr(value, "_metadata"):  # the versions of a module's layers
            kept._metadata = value._metadata
        return kept
    if isinstance(value, list | tuple | ListConfig):
        items = [_plain(item, name, left_out, on_cpu) for item in value]
        if any(item is _LEFT_OUT for item in items):
            return _LEFT_OUT
        return tuple(items) if isinstance(value, tuple) else items
    left_out.append((name, value))
    return _LEFT_OUT
