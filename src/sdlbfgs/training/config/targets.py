"""The user's own model, dataset and optimizer, which a config names by `_target_`."""

import difflib
import inspect
import logging
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import hydra.utils
from pydantic import NonNegativeFloat, TypeAdapter, ValidationError
from torch import nn
from torch.optim import Optimizer

from sdlbfgs.data.custom import as_dataset
from sdlbfgs.data.loaders import is_data_module, own_methods
from sdlbfgs.errors import UserError, reason, reason_and_place
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.methods.base import Setting
from sdlbfgs.training.methods.custom import CustomMethod

_FROM_THE_DATA = ("num_features", "num_classes", "sparse")
_OF_THE_OBJECTIVE = ("name", "loss", "l2")  # keys of `model` that its target does not get


def add_code_dirs(config: Config) -> None:
    """Puts the user's folders last on the path, so that nothing in them hides an installed package."""
    if (
        config.callbacks
        or config.loggers
        or any("_target_" in s for s in (config.model, config.dataset, config.optimizer))
    ):
        sys.path += [path for path in (*config.code_dirs, str(Path.cwd())) if path not in sys.path]


def own_dataset(section: dict[str, Any]) -> Callable[..., Any]:
    options = {key: value for key, value in section.items() if key != "name"}
    target = _find("dataset", options["_target_"])

    def load(**supplied: Any) -> Any:
        parts = _call("dataset", target, options, {key: supplied[key] for key in ("data_dir", "seed")})
        title, stored = str(section.get("name") or options["_target_"]), supplied.get("stored")
        try:
            if is_data_module(parts) and not isinstance(parts, nn.Module) and "attach" in supplied:
                supplied["attach"](parts)
            return as_dataset(parts, title, supplied["seed"], supplied["dtype"], stored)
        except UserError:
            raise
        except Exception as error:
            raise UserError(f"{title} failed to give its examples ({reason_and_place(error)}). Mend it.") from error

    return load


def takes_val_fraction(section: dict[str, Any]) -> bool:
    """A target that has this argument makes its own validation set. At 0 it keeps its default, if it has one."""
    own = _parameters(_find("dataset", section["_target_"])).get("val_fraction")
    return own is not None and (bool(section.get("val_fraction")) or own.default is own.empty)


def own_model(section: dict[str, Any]) -> Callable[..., Any]:
    options = {key: value for key, value in section.items() if key not in _OF_THE_OBJECTIVE}
    target, loss = _find("model", options["_target_"]), _loss(section.get("loss"))
    try:
        l2 = TypeAdapter(NonNegativeFloat).validate_python(section.get("l2", 0))
    except ValidationError as error:
        raise UserError(f"model.l2={section['l2']} is not valid: it should be a number, 0 or more.") from error

    def make(**supplied: Any) -> nn.Module:
        module = _call("model", target, options, {key: supplied[key] for key in _FROM_THE_DATA})
        if not isinstance(module, nn.Module):
            raise UserError(f"model._target_ gave a {type(module).__name__}. It must give a torch.nn.Module.")
        if supplied.get("equation"):
            return Pinn(module, supplied["equation"], l2)
        if loss is None and supplied.get("by_training_step") and _trains_itself(module):
            return module
        return CustomModel(module, loss, l2)

    return make


def model_keywords(section: dict[str, Any], supplied: dict[str, Any]) -> dict[str, Any]:
    """Returns the plain arguments that the model's target gets, for `load_from_checkpoint` to build it with."""
    names = _parameters(_find("model", section["_target_"]))
    given = {key: value for key, value in section.items() if key not in _OF_THE_OBJECTIVE and not key.startswith("_")}
    plain = {key: value for key, value in given.items() if "_target_" not in repr(value)}
    return {key: supplied[key] for key in _FROM_THE_DATA if key in names and key not in given} | plain


def instance_of(key: str, section: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """Returns what a section's `_target_` gives."""
    return _call(key, _find(key, section.get("_target_")), section, supplied)


def _trains_itself(module: nn.Module) -> bool:
    """Tells whether it is a Lightning module that says what its loss is."""
    if isinstance(module, ClosureModule):
        return True
    if "training_step" not in own_methods(module):
        return False
    if not module.automatic_optimization:
        raise UserError(
            f"{type(module).__name__} steps its own optimizers, and here the framework takes the steps. Remove "
            "automatic_optimization=False, and return the loss from training_step."
        )
    return True


def own_optimizer(section: dict[str, Any]) -> Callable[..., Any]:
    """Checks a custom optimizer's section, and returns the function that builds its method."""
    name = section["_target_"]
    target = _find("optimizer", name)
    # A class that has a keyword of a switch's name gets that too.
    ours = {"name", "full_batch", *(key for key in CUSTOM_SWITCHES if key not in _parameters(target))}
    options = {key: value for key, value in section.items() if key not in ours}
    if options.get("lr") is None:
        options.pop("lr", None)
    switches = {key: section.get(key, False) for key in ("full_batch", *CUSTOM_SWITCHES)}
    for key, value in switches.items():
        if key in ours and not isinstance(value, bool):
            raise UserError(f"optimizer.{key}={value} is not valid: it should be true or false.")
    not_an_optimizer = UserError(f"optimizer._target_={name} gives no torch.optim.Optimizer. Name a class that is one.")
    if not callable(target) or (inspect.isclass(target) and not issubclass(target, Optimizer)):
        raise not_an_optimizer
    _check_keywords(name, target, [key for key in options if not key.startswith("_")])

    def make(setting: Setting) -> CustomMethod:
        parameters = _named_parameters(setting) if switches["named"] is True else list(setting.parameters)
        try:
            build = hydra.utils.instantiate(options | {"_partial_": True}, _convert_="all")
            optimizer = build(parameters)
        except Exception as error:
            raise UserError(f"optimizer._target_={name} failed ({reason(error)}). Check its keys.") from error
        if not isinstance(optimizer, Optimizer):
            raise not_an_optimizer
        return CustomMethod(setting, optimizer, switches["full_batch"], switches["create_graph"] is True)

    return make


def _named_parameters(setting: Setting) -> list[tuple[str, Any]]:
    """Returns the parameters under the names that the user's own module gives them."""
    module: Any = setting.module.module if type(setting.module) in (CustomModel, Pinn) else setting.module
    names = {id(weight): name for each in (setting.module, module) for name, weight in each.named_parameters()}
    return [(names[id(weight)], weight) for weight in setting.parameters]


def _check_keywords(name: str, target: Any, keys: list[str]) -> None:
    """Many optimizers take `**kwargs` and ignore them, so there a near miss of a known keyword is refused too."""
    classes = [base for base in getattr(target, "__mro__", ()) if base not in (Optimizer, object)]
    functions = [base.__init__ for base in classes if "__init__" in vars(base)]
    signatures = [
        list(inspect.signature(each).parameters.values())[1 + bool(functions) :] for each in functions or [target]
    ]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signatures[0])
    known = [
        each.name
        for parameters in (signatures if takes_any else signatures[:1])
        for each in parameters
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    for key in (key for key in keys if key not in known):
        near = difflib.get_close_matches(key, known, n=1, cutoff=0.85)
        if near or not takes_any:
            remedy = f"Did you mean {near[0]}?" if near else f"Its keywords are: {', '.join(dict.fromkeys(known))}."
            raise UserError(f"{name} has no keyword {key!r}. {remedy}")


def _loss(section: Any) -> Any:
    if section is None:
        return None
    options = section if isinstance(section, dict) else {"_target_": section}
    target = _find("model.loss", options.get("_target_"))
    return _call("model.loss", target, options if inspect.isclass(target) else options | {"_partial_": True}, {})


def _find(key: str, name: Any) -> Any:
    if not isinstance(name, str):
        raise UserError(f"{key}._target_ needs a value: the dotted name of a class or a function.")
    logging.getLogger("hydra.utils").disabled = True  # it would log the error that we report
    try:
        return hydra.utils.get_object(name)
    except Exception as error:
        raise UserError(
            f"Cannot import {key}._target_={name} ({reason(error)}). Check the name, and that its module is "
            "installed, in the working folder or in code_dirs."
        ) from error


def _parameters(target: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(target).parameters
    except (TypeError, ValueError):
        return {}


def _call(key: str, target: Any, options: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """The target gets those of the supplied arguments that it names and the config does not set."""
    names = _parameters(target).keys() - options.keys()
    try:
        return hydra.utils.instantiate(options, _convert_="all", **{k: v for k, v in supplied.items() if k in names})
    except Exception as error:
        raise UserError(f"{key}._target_={options['_target_']} failed ({reason(error)}). Check its keys.") from error
