"""Hydra's errors in one line each, with what was probably meant."""

import difflib
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import yaml
from hydra.errors import MissingConfigException, OverrideParseException

from sdlbfgs.command_line import hydra_word
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.composing import CONFIG_DIR, unknown_key
from sdlbfgs.training.config.schema import RIVAL_ARGUMENTS, refusal_of_rival

_OTHER_NAMES = {
    **dict.fromkeys(("epochs", "max_epochs", "n_epochs", "num_epochs"), "budget.passes"),
    **dict.fromkeys(("max_steps", "iterations", "max_iter"), "budget.steps"),
    **dict.fromkeys(("learning_rate", "step_size", "lr"), "optimizer.lr"),
    **dict.fromkeys(("batch", "bs"), "batch_size"),
    "steps": "budget.steps",
}
_EXTRAS = {("hydra/sweeper", "optuna"): "optuna", ("hydra/launcher", "submitit"): "slurm"}


def one_line(error: Exception, arguments: Sequence[str] = ()) -> str:
    """`arguments` are those of the command."""
    given = dict(argument.partition("=")[::2] for argument in arguments)
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and (advice := _on_missing_choice(error, given)):
        return advice
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value, and quote a value with symbols: \"key='a b'\"."
    if key := unknown_key(error):
        return _on_unknown_key(key, given)
    if first_line.startswith("Ambiguous value"):
        return f"{first_line}. Add -m to sweep over the values, or write a list as [a,b]."
    return first_line


def _on_missing_choice(error: MissingConfigException, given: dict[str, str]) -> str | None:
    missing = error.missing_cfg_file or ""
    group = next((key for key in sorted(given, key=len)[::-1] if missing.startswith(f"{key}/")), None)
    group, name = (group, missing[len(group) + 1 :]) if group else missing.rpartition("/")[::2]
    if extra := _EXTRAS.get((group, name.partition("_")[0])):
        return f"{group}={name} needs the extra '{extra}'. In a clone, run: pip install '.[{extra}]'"
    if group == "dataset" and (re.search(r"[./\\]", name) or Path(name).is_file()):
        return f"dataset={name} names a file. Write: dataset=file {shlex.quote(hydra_word('dataset.path', name))}"
    if group in ("optimizer", "model") and "." in name:
        return f"{group}={name} names a class. Write: {group}=custom {group}._target_={name}"
    if not error.options:
        return None
    other = " For any other, write: optimizer=custom optimizer._target_=torch.optim.AdamW" * (group == "optimizer")
    return f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}.{other}"


def _on_unknown_key(key: str, given: dict[str, str]) -> str:
    owners, (group, _, _), last = _owners(), key.partition("."), key.rpartition(".")[2]
    if key != group and "custom" in given.get(group, "").split(","):
        return f"{key} is not a key of {group}=custom. To pass it on to your class, write +{key}."
    if key in owners:
        return f"{key} is not a key of the chosen {group}. Add {group}={' or '.join(owners[key])}, or remove it."
    if group == "trainer" and last in RIVAL_ARGUMENTS:
        return refusal_of_rival(last)
    if group in ("trainer", "callbacks", "loggers") and not difflib.get_close_matches(key, owners, n=1, cutoff=0.9):
        return f"{key} is not a key of this config. To pass it on to Lightning, write +{key}."
    alike = [known for known in owners if known.rpartition(".")[2] == last and ".suggested." not in known]
    near = difflib.get_close_matches(key, owners, n=1, cutoff=0.8)
    meant = [_OTHER_NAMES[last]] if last in _OTHER_NAMES else alike or near
    return f"Unknown key {key}. " + (
        f"Did you mean {' or '.join(meant)}?" if meant else "Run with --help for the keys."
    )


def _owners() -> dict[str, list[str]]:
    """Each key, and the choices that have it."""
    owners: dict[str, list[str]] = {}
    for file in sorted([*CONFIG_DIR.glob("*.yaml"), *CONFIG_DIR.glob("*/*.yaml")]):
        group = "" if file.parent == CONFIG_DIR else file.parent.name
        for key in (group, *flatten(yaml.safe_load(file.read_text("utf-8")), f"{group}." if group else "")):
            owners.setdefault(key, []).append(file.stem)
    return owners
