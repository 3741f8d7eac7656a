"""Puts Hydra's errors into one line each, with what was probably meant."""

import difflib
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import yaml
from hydra.errors import MissingConfigException, OverrideParseException

from sdlbfgs.command_line import hydra_word
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.config.schema import RIVAL_ARGUMENTS, refusal_of_rival

# What other tools call our keys.
_OTHER_NAMES = {
    **dict.fromkeys(("epochs", "max_epochs", "n_epochs", "num_epochs"), "budget.epochs"),
    **dict.fromkeys(("max_steps", "iterations", "max_iter"), "budget.steps"),
    **dict.fromkeys(("learning_rate", "step_size", "lr"), "optimizer.lr"),
    **dict.fromkeys(("batch", "bs"), "batch_size"),
    "steps": "budget.steps",
}
# The choices that need an extra of this package, by their group and the first word of their name.
_EXTRAS = {("hydra/sweeper", "optuna"): "optuna", ("hydra/launcher", "submitit"): "slurm"}


def one_line(error: Exception, arguments: Sequence[str] = ()) -> str:
    """Returns an error as one line, with advice where there is some. `arguments` are those of the command."""
    given = {key: value for key, _, value in (argument.partition("=") for argument in arguments)}
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException):
        advice = _on_missing_choice(error, given)
        if advice:
            return advice
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value, and quote a value with symbols: \"key='a b'\"."
    if key := unknown_key(error):
        return _on_unknown_key(key, given)
    if first_line.startswith("Ambiguous value"):
        return f"{first_line}. Add -m to sweep over the values, or write a list as [a,b]."
    return first_line


def unknown_key(error: Exception) -> str | None:
    """Returns the key that Hydra could not override, or None for any other error."""
    match = re.match(r"Could not override '([^']*)'", str(error))
    return match[1] if match else None


def _group_and_choice(config_path: str, given: dict[str, str]) -> tuple[str, str]:
    """Splits a path such as `optimizer/sgd`. Either part may have slashes, so the command's keys say where."""
    groups = [key for key in given if config_path.startswith(f"{key}/")]
    group = max(groups, key=len, default="")
    if group:
        return group, config_path.removeprefix(f"{group}/")
    group, _, choice = config_path.rpartition("/")
    return group, choice


def _on_missing_choice(error: MissingConfigException, given: dict[str, str]) -> str | None:
    """Returns advice on a `group=name` that has no config file, or None if there is none to give."""
    group, name = _group_and_choice(error.missing_cfg_file or "", given)
    if extra := _EXTRAS.get((group, name.partition("_")[0])):
        return f"{group}={name} needs the extra '{extra}'. In a clone, run: pip install '.[{extra}]'"
    if group == "dataset" and (re.search(r"[./\\]", name) or Path(name).is_file()):
        return f"dataset={name} names a file. Write: dataset=file {shlex.quote(hydra_word('dataset.path', name))}"
    if group in ("optimizer", "model") and "." in name:
        return f"{group}={name} names a class. Write: {group}=custom {group}._target_={name}"
    if not error.options:
        return None
    advice = f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}."
    if group == "optimizer":
        advice += " For any other, write: optimizer=custom optimizer._target_=torch.optim.AdamW"
    return advice


def _on_unknown_key(key: str, given: dict[str, str]) -> str:
    """Returns advice on a key that the composed config lacks."""
    owners = _owners()
    group = key.partition(".")[0]
    last = key.rpartition(".")[2]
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
    if meant:
        return f"Unknown key {key}. Did you mean {' or '.join(meant)}?"
    return f"Unknown key {key}. Run with --help for the keys."


def _owners() -> dict[str, list[str]]:
    """Returns each key of the built-in configs, with the choices that have it."""
    owners: dict[str, list[str]] = {}
    for file in sorted([*CONFIG_DIR.glob("*.yaml"), *CONFIG_DIR.glob("*/*.yaml")]):
        group = "" if file.parent == CONFIG_DIR else file.parent.name
        prefix = f"{group}." if group else ""
        keys = flatten(yaml.safe_load(file.read_text("utf-8")), prefix)
        for key in (group, *keys):
            owners.setdefault(key, []).append(file.stem)
    return owners
