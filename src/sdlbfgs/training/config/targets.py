"""The user's own model and dataset, which a config names by `_target_`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra.utils
from pydantic import NonNegativeFloat, TypeAdapter, ValidationError
from torch import nn

from sdlbfgs.data.custom import as_dataset
from sdlbfgs.errors import UserError
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.training.config.schema import Config


def add_code_dirs(config: Config) -> None:
    """Last on the path, so that nothing in them hides an installed package."""
    if "_target_" in config.model or "_target_" in config.dataset:
        sys.path += [path for path in (*config.code_dirs, str(Path.cwd())) if path not in sys.path]


def own_dataset(section: dict[str, Any]) -> Callable[..., Any]:
    options = {key: value for key, value in section.items() if key != "name"}
    target = _find("dataset", options["_target_"])

    def load(**supplied: Any) -> Any:
        parts = _call("dataset", target, options, {key: supplied[key] for key in ("data_dir", "seed")})
        return as_dataset(parts, str(section.get("name") or options["_target_"]), supplied["seed"], supplied["dtype"])

    return load


def own_model(section: dict[str, Any]) -> Callable[..., Any]:
    options = {key: value for key, value in section.items() if key not in ("name", "loss", "l2")}
    target, loss = _find("model", options["_target_"]), _loss(section.get("loss"))
    try:
        l2 = TypeAdapter(NonNegativeFloat).validate_python(section.get("l2", 0))
    except ValidationError as error:
        raise UserError(f"model.l2={section['l2']} is not valid: it should be a number, 0 or more.") from error

    def make(**supplied: Any) -> CustomModel:
        module = _call("model", target, options, supplied)
        if not isinstance(module, nn.Module):
            raise UserError(f"model._target_ gave a {type(module).__name__}. It must give a torch.nn.Module.")
        return CustomModel(module, loss, l2)

    return make


def _loss(section: Any) -> Any:
    if section is None:
        return None
    options = section if isinstance(section, dict) else {"_target_": section}
    target = _find("model.loss", options.get("_target_"))
    return _call("model.loss", target, options if inspect.isclass(target) else options | {"_partial_": True}, {})


def _find(key: str, name: Any) -> Any:
    if not isinstance(name, str):
        raise UserError(f"{key}._target_ needs a value: the dotted name of a class or a function.")
    try:
        return hydra.utils.get_object(name)
    except Exception as error:
        raise UserError(
            f"Cannot import {key}._target_={name} ({_reason(error)}). Check the name, and that its module is "
            "installed, in the working folder or in code_dirs."
        ) from error


def _call(key: str, target: Any, options: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """The target gets those of the supplied arguments that it names and the config does not set."""
    try:
        names = inspect.signature(target).parameters.keys() - options.keys()
    except (TypeError, ValueError):
        names = set()
    try:
        return hydra.utils.instantiate(options, _convert_="all", **{k: v for k, v in supplied.items() if k in names})
    except Exception as error:
        raise UserError(f"{key}._target_={options['_target_']} failed ({_reason(error)}). Check its keys.") from error


def _reason(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
