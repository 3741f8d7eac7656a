"""Says which stored configs describe the same run, and which keys the older formats lack."""

import hashlib
import json
from collections.abc import Collection
from typing import Any

# Config sections that change no result. Two runs that differ only in these are the same run.
INCIDENTAL = ("checkpoint", "code_dirs", "data_dir", "loggers", "tune", "wandb")

# The keys that say what is to be solved. The model's other keys are settings, as an optimizer's are.
_OF_THE_PROBLEM = ("dataset.", "model.name", "model._target_", "model.loss", "evaluation_size")
OF_THE_OBJECTIVE = ("train_loss", "train_sng", "test_sng")  # the metrics that include the regularizer

# Keys that earlier formats lack, with their defaults. A run is the same with and without them.
LATER_COMMON_KEYS = {
    "budget.seconds": None,
    "budget.epochs": None,
    "dataset.val_fraction": 0,
    "evaluation_size": None,
    "split_seed": None,
    "trainer.gradient_clip_val": None,
    "trainer.gradient_clip_algorithm": None,
    "trainer.accumulate_grad_batches": 1,
    "trainer.capture": "auto",
}
_OF_ADAM = {"betas": [0.9, 0.999], "eps": 1e-8}
_OF_MUON = {
    "momentum": 0.95,
    "nesterov": True,
    "ns_steps": 5,
    "ns_coefficients": [3.4445, -4.775, 2.0315],
    "adjust_lr_fn": "match_rms_adamw",
}
# The same for the keys of one built-in component, under its section and its name.
LATER_KEYS: dict[tuple[str, str], dict[str, Any]] = {
    ("optimizer", "sgd"): {"momentum": 0.0, "dampening": 0.0, "nesterov": False, "weight_decay": 0.0},
    ("optimizer", "adam"): _OF_ADAM | {"weight_decay": 0.0, "amsgrad": False},
    ("optimizer", "adamw"): _OF_ADAM | {"amsgrad": False},
    ("optimizer", "muon"): _OF_MUON | _OF_ADAM,
    ("optimizer", "sdlbfgs"): {"adaptive": False, "initial_matrix": None},
    ("optimizer", "sdlbfgs_vr"): {"adaptive": False, "initial_matrix": None},
    ("dataset", "file"): {"task": "auto", "keep": []},
}


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns a nested config under dotted keys, as they are typed on the command line."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def fingerprint(config: dict[str, Any]) -> str:
    """Returns a short digest, which is equal for configs that describe the same run."""
    essential = {}
    for key, value in _without_later_defaults(flatten(config)).items():
        if key.partition(".")[0] not in INCIDENTAL:
            is_whole = isinstance(value, float) and value.is_integer()
            essential[key] = int(value) if is_whole else value  # so that lr=1.0 is lr=1
    return hashlib.sha256(json.dumps(essential, sort_keys=True).encode()).hexdigest()[:10]


def problem_keys(flat: dict[str, Any], metrics: Collection[str], searched: Collection[str] = ()) -> dict[str, Any]:
    """Returns those keys of a flat config on which runs must agree to be ranked together by these metrics."""
    has_regularizer = any(metric in OF_THE_OBJECTIVE for metric in metrics)
    prefixes = (*_OF_THE_PROBLEM, "model.l2") if has_regularizer else _OF_THE_PROBLEM
    wholes = {".".join(key.split(".")[:count]) for key in searched for count in (2, None)}  # of a place in a list
    return {key: value for key, value in flat.items() if key.startswith(prefixes) and key not in wholes}


def skips_objective(tune: dict[str, Any]) -> bool:
    """Tells whether a run with this `tune` section is a trial whose choice does not need the training objective."""
    return tune.get("stage") == "trial" and tune["metric"] not in OF_THE_OBJECTIVE


def add_later_defaults(config: dict[str, Any]) -> None:
    """Gives a stored config the keys that its format lacks, with their defaults."""
    for (section, name), defaults in LATER_KEYS.items():
        if config.get(section, {}).get("name") == name and "_target_" not in config[section]:
            config[section] |= {key: value for key, value in defaults.items() if key not in config[section]}
    for key, value in LATER_COMMON_KEYS.items():
        section, _, name = key.rpartition(".")
        holder = config.get(section, {}) if section else config
        holder.setdefault(name, value)


def _without_later_defaults(flat: dict[str, Any]) -> dict[str, Any]:
    """Returns a flat config without the keys that earlier formats lack, where those have their defaults."""
    defaults: dict[str, Any] = dict(LATER_COMMON_KEYS)
    for (section, name), of_component in LATER_KEYS.items():
        if flat.get(f"{section}.name") == name and f"{section}._target_" not in flat:
            defaults |= flatten(of_component, f"{section}.")
    return {key: value for key, value in flat.items() if key not in defaults or value != defaults[key]}
