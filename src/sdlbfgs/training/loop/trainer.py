"""Makes Lightning's `Trainer` for a config, from the package that the user's module comes from."""

import difflib
import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop import internals

_CHATTY_LOGGERS = (
    "pytorch_lightning.utilities",
    "pytorch_lightning.accelerators",
    "lightning_fabric.utilities",
    "lightning.pytorch.utilities",
    "lightning.pytorch.accelerators",
    "lightning.fabric.utilities",
)


def lightning_of(value: Any) -> ModuleType:
    """Returns `lightning.pytorch` for a module or data module from there, and else `pytorch_lightning`."""
    is_from_there = any(kind.__module__.startswith("lightning.") for kind in type(value).__mro__)
    return import_module("lightning.pytorch" if is_from_there else "pytorch_lightning")


def misconfiguration_of(lightning: ModuleType) -> type[Exception]:
    """Returns the exception by which this package of Lightning refuses what it is given."""
    return import_module(f"{lightning.__name__}.utilities.exceptions").MisconfigurationException


def make_trainer(lightning: ModuleType, config: Config, **arguments: Any) -> Any:
    """Returns a trainer with the config's devices and precision. The user's other keys win over `arguments`."""
    keys = config.trainer
    arguments = _default_arguments(lightning, config) | arguments | _own_arguments(lightning, config)
    try:
        trainer = lightning.Trainer(**arguments)
    except (misconfiguration_of(lightning), TypeError, ValueError) as error:
        raise _refusal(config, error) from error
    device = trainer.strategy.root_device
    if keys.precision == "16-mixed" and device.type == "cpu":  # where Lightning would take bfloat16 in its place
        plugins = import_module(f"{lightning.__name__}.plugins")
        trainer.strategy.precision_plugin = plugins.MixedPrecision("16-mixed", "cpu")
    if keys.double and device.type == "mps":
        raise UserError("Apple's GPUs have no float64. Set trainer.precision=32-true, or trainer.accelerator=cpu.")
    internals.leave_signals_alone(trainer)
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silences Lightning's banners, and its advice on settings that a run makes for itself."""
    for name in _CHATTY_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
        logging.getLogger(f"{name}.rank_zero").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric|lightning\.")
        yield


def _default_arguments(lightning: ModuleType, config: Config) -> dict[str, Any]:
    """Returns the config's devices and precision, and turns off all that a run does for itself."""
    keys = config.trainer
    environments = import_module(f"{lightning.__name__}.plugins.environments")
    is_elastic = environments.TorchElasticEnvironment.detect()
    return {
        "accelerator": keys.accelerator,
        "devices": keys.devices,
        "num_nodes": keys.num_nodes,
        "strategy": "ddp" if keys.devices * keys.num_nodes > 1 else "auto",
        "precision": keys.precision,
        "plugins": [environments.TorchElasticEnvironment() if is_elastic else environments.LightningEnvironment()],
        "use_distributed_sampler": False,
        "check_val_every_n_epoch": None,  # validations follow the budget
        "val_check_interval": internals.NEVER,
        "max_epochs": -1,
        "logger": False,
        "enable_autolog_hparams": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }


def _own_arguments(lightning: ModuleType, config: Config) -> dict[str, Any]:
    """Returns the keys that the user has added under `trainer`, and refuses one that `Trainer` lacks."""
    given = config.trainer.model_extra or {}
    known = inspect.signature(lightning.Trainer).parameters
    for key in given:
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            remedy = f"Did you mean {near[0]}?" if near else "Leave it out."
            raise UserError(f"Trainer has no argument {key}. {remedy}")
    return given


def _refusal(config: Config, error: Exception) -> UserError:
    keys = config.trainer
    reason = " ".join(str(error).split())
    if any(word in reason.lower() for word in ("accelerator", "gpu")):
        return UserError(
            f"This machine has no {keys.accelerator}, or fewer than {keys.devices}. Set trainer.accelerator=cpu."
        )
    return UserError(f"Lightning's Trainer refused its arguments: {reason} Check the keys under trainer.")
