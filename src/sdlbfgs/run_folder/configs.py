"""The rules for stored configs: which of them describe the same run, and which keys older formats lack."""

import hashlib
import json
from typing import Any

# Config sections that change no result. Two runs that differ only in these are the same run.
INCIDENTAL = ("checkpoint", "code_dirs", "data_dir", "loggers", "tune", "wandb")

# The keys that say what is to be solved, and for what cost. Runs are ranked together only where these agree.
OF_THE_PROBLEM = ("dataset.", "model.", "evaluation_size", "budget.")

# Keys that earlier formats lack, with their defaults. A run is the same with and without them.
LATER_COMMON_KEYS = {
    "budget.seconds": None,
    "dataset.val_fraction": 0,
    "evaluation_size": None,
    "trainer.gradient_clip_val": None,
    "trainer.gradient_clip_algorithm": None,
    "trainer.accumulate_grad_batches": 1,
}
_OF_ADAM = {"betas": [0.9, 0.999], "eps": 1e-8}
_OF_MUON = {
    "momentum": 0.95,
    "nesterov": True,
    "ns_steps": 5,
    "ns_coefficients": [3.4445, -4.775, 2.0315],
    "adjust_lr_fn": "match_rms_adamw",
}
LATER_KEYS: dict[tuple[str, str], dict[str, Any]] = {
    ("optimizer", "sgd"): {"momentum": 0.0, "dampening": 0.0, "nesterov": False, "weight_decay": 0.0},
    ("optimizer", "adam"): _OF_ADAM | {"weight_decay": 0.0, "amsgrad": False},
    ("optimizer", "adamw"): _OF_ADAM | {"amsgrad": False},
    ("optimizer", "muon"): _OF_MUON | _OF_ADAM,
    ("optimizer", "sdlbfgs"): {"adaptive": False},
    ("optimizer", "sdlbfgs_vr"): {"adaptive": False},
    ("dataset", "file"): {"task": "auto", "keep": []},
}


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config under dotted keys, as they are typed on the command line."""
    flat = {}
    for key, value in config.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def fingerprint(config: dict[str, Any]) -> str:
    """Equal for configs that describe the same run."""
    flat = {key: value for key, value in flatten(config).items() if (key, value) not in LATER_COMMON_KEYS.items()}
    for (section, name), defaults in LATER_KEYS.items():
        for key, value in flatten(defaults, f"{section}.").items():
            if flat.get(f"{section}.name") == name and f"{section}._target_" not in flat and flat.get(key) == value:
                del flat[key]
    essential = {
        key: int(value) if isinstance(value, float) and value.is_integer() else value  # lr=1 is lr=1.0
        for key, value in flat.items()
        if key.partition(".")[0] not in INCIDENTAL
    }
    return hashlib.sha256(json.dumps(essential, sort_keys=True).encode()).hexdigest()[:10]
