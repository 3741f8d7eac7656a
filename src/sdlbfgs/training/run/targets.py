"""Builds the user's own model, dataset and optimizer, which a config names by `_target_`."""

import difflib
import inspect
import logging
import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra.utils
from pydantic import NonNegativeFloat, TypeAdapter, ValidationError
from torch import nn
from torch.optim import Optimizer

from sdlbfgs.data.custom import Use, as_dataset
from sdlbfgs.data.data_modules import is_data_module, own_methods
from sdlbfgs.errors import UserError, reason, reason_and_place
from sdlbfgs.given import short_name
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.traces import untouched
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES
from sdlbfgs.training.config.packages import lightning_of
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.methods.base import Setting
from sdlbfgs.training.methods.custom import CustomMethod

_FROM_THE_DATA = ("num_features", "num_classes", "sparse")
_OF_THE_BASELINES = "pytorch_optimizer"  # the package that the extra brings
_OF_THE_OBJECTIVE = ("name", "loss", "l2")  # keys of `model` that its target does not get


def add_code_dirs(config: Config) -> None:
    """Puts the user's folders last on the path, so that nothing in them hides an installed package."""
    has_target = any("_target_" in section for section in (config.model, config.dataset, config.optimizer))
    if has_target or config.callbacks or config.loggers:
        sys.path += [path for path in (*config.code_dirs, str(Path.cwd())) if path not in sys.path]


def own_dataset(section: dict[str, Any]) -> Callable[..., Any]:
    """Finds a custom dataset's target, and returns the function that loads it."""
    options = {key: value for key, value in section.items() if key != "name"}
    target = _find("dataset", options["_target_"])

    def load(**supplied: Any) -> Any:
        title = str(section.get("name") or short_name(options["_target_"]))
        seed = supplied["split_seed"]
        use = supplied.get("use", Use())
        # A module that gives its own loaders is built twice, and a stock trainer's run has only the second.
        is_second_module = use.is_as_given and inspect.isclass(target) and issubclass(target, nn.Module)
        try:
            with untouched() if is_second_module else nullcontext():
                parts = _call("dataset", target, options, {"data_dir": supplied["data_dir"], "seed": seed})
                if is_data_module(parts) and not isinstance(parts, nn.Module) and "attach" in supplied:
                    supplied["attach"](parts)
                return as_dataset(parts, title, seed, supplied["dtype"], use)
        except UserError:
            raise
        except Exception as error:
            raise UserError(f"{title} failed to give its examples ({reason_and_place(error)}). Mend it.") from error

    return load


def takes_val_fraction(section: dict[str, Any]) -> bool:
    """Tells whether a dataset's target gets `val_fraction`, and so makes its own validation set.

    It does if it has that argument, except that a fraction of 0 does not replace the argument's default.
    """
    target = _find("dataset", section["_target_"])
    parameter = _parameters(target).get("val_fraction")
    if parameter is None:
        return False
    return bool(section.get("val_fraction")) or parameter.default is parameter.empty


def own_model(section: dict[str, Any]) -> Callable[..., Any]:
    """Checks a custom model's section, and returns the function that builds the module to train."""
    options = {key: value for key, value in section.items() if key not in _OF_THE_OBJECTIVE}
    target = _find("model", options["_target_"])
    loss = _loss(section.get("loss"))
    try:
        l2 = TypeAdapter(NonNegativeFloat).validate_python(section.get("l2", 0))
    except ValidationError as error:
        raise UserError(f"model.l2={section['l2']} is not valid: it should be a number, 0 or more.") from error

    def make(**supplied: Any) -> nn.Module:
        module = _call("model", target, options, {key: supplied.get(key) for key in _FROM_THE_DATA})
        if not isinstance(module, nn.Module):
            raise UserError(f"model._target_ gave a {type(module).__name__}. It must give a torch.nn.Module.")
        if supplied.get("equation"):
            return Pinn(module, supplied["equation"], l2)
        inner = getattr(module, "_orig_mod", module)  # in the wrapper of torch.compile
        if loss is None and (isinstance(inner, ClosureModule) or "training_step" in own_methods(inner)):
            return module if inner is module else _lightnings_compile(inner).from_compiled(module)
        return CustomModel(module, loss, l2)

    return make


def model_keywords(section: dict[str, Any], supplied: dict[str, Any]) -> dict[str, Any]:
    """Returns the plain arguments that the model's target gets, for `load_from_checkpoint` to build it with."""
    names = _parameters(_find("model", section["_target_"]))
    given = {key: value for key, value in section.items() if key not in _OF_THE_OBJECTIVE and not key.startswith("_")}
    plain = {key: value for key, value in given.items() if "_target_" not in repr(value)}
    from_the_data = {key: supplied[key] for key in _FROM_THE_DATA if key in names and key not in given}
    return from_the_data | plain


def instance_of(key: str, section: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """Returns what a section's `_target_` gives."""
    return _call(key, _find(key, section.get("_target_")), section, supplied)


def keyword_defaults(key: str, section: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the default of each keyword that a section's target takes, or None if it takes any."""
    parameters = _parameters(_find(key, section["_target_"])).values()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return None if takes_any else {each.name: each.default for each in parameters}


def needs_the_data(section: dict[str, Any]) -> bool:
    """Tells whether the model's target asks for a fact about the data."""
    return any(key in _parameters(_find("model", section["_target_"])) and key not in section for key in _FROM_THE_DATA)


def _lightnings_compile(module: Any) -> Any:
    return import_module(f"{lightning_of(module).__name__}.utilities.compile")


def own_optimizer(section: dict[str, Any]) -> Callable[..., Any]:
    """Checks a custom optimizer's section, and returns the function that builds its method."""
    name = section["_target_"]
    target = _find("optimizer", name)
    # The target gets all other keys. That includes a switch, if the target has a keyword of that name.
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
        parameters = setting.for_optimizer(_names_of(setting) if switches["named"] is True else None)
        try:
            build = hydra.utils.instantiate(options | {"_partial_": True}, _convert_="all")
            optimizer = build(parameters)
        except Exception as error:
            raise UserError(f"optimizer._target_={name} failed ({reason(error)}). Check its keys.") from error
        if not isinstance(optimizer, Optimizer):
            raise not_an_optimizer
        return CustomMethod(setting, optimizer, switches["full_batch"], switches["create_graph"] is True)

    return make


def _names_of(setting: Setting) -> dict[int, str]:
    """Returns the names that the user's own module gives its parameters, by their ids."""
    module: Any = setting.module.module if type(setting.module) in (CustomModel, Pinn) else setting.module
    names = {id(weight): name for name, weight in setting.module.named_parameters()}  # with those of a loss
    return names | {id(weight): name for name, weight in module.named_parameters()}


def _check_keywords(name: str, target: Any, keys: list[str]) -> None:
    """Refuses a key that the optimizer does not take.

    Many optimizers take `**kwargs` and ignore them, so there a near miss of a known keyword is refused too.
    """
    known, takes_any = _keywords_of(target)
    for key in keys:
        if key in known:
            continue
        near = difflib.get_close_matches(key, known, n=1, cutoff=0.85)
        if near or not takes_any:
            remedy = f"Did you mean {near[0]}?" if near else f"Its keywords are: {', '.join(dict.fromkeys(known))}."
            raise UserError(f"{name} has no keyword {key!r}. {remedy}")


def _keywords_of(target: Any) -> tuple[list[str], bool]:
    """Returns an optimizer's keywords, and whether it takes `**kwargs`. If it does, those of its bases count too."""
    classes = [base for base in getattr(target, "__mro__", ()) if base not in (Optimizer, object)]
    constructors = [base.__init__ for base in classes if "__init__" in vars(base)]
    skipped = 2 if constructors else 1  # `self` if there is one, and the parameters to optimize
    signatures = [list(inspect.signature(each).parameters.values())[skipped:] for each in constructors or [target]]
    arguments = signatures[0]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
    if takes_any:
        arguments = [each for signature in signatures for each in signature]
    keywords = [each.name for each in arguments if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    return keywords, takes_any


def _loss(section: Any) -> Any:
    """Returns the loss that `model.loss` names: an instance of a class, or a function with its keys bound."""
    if section is None:
        return None
    options = section if isinstance(section, dict) else {"_target_": section}
    target = _find("model.loss", options.get("_target_"))
    if not inspect.isclass(target):
        options = options | {"_partial_": True}
    return _call("model.loss", target, options, {})


def _find(key: str, name: Any) -> Any:
    """Imports the class or function with this dotted name. `key` is its section, for the messages."""
    if not isinstance(name, str):
        raise UserError(f"{key}._target_ needs a value: the dotted name of a class or a function.")
    logging.getLogger("hydra.utils").disabled = True  # it would log the error that we report
    try:
        return hydra.utils.get_object(name)
    except Exception as error:
        if name.startswith(f"{_OF_THE_BASELINES}.") and not find_spec(_OF_THE_BASELINES):
            raise UserError(f"{name} is not installed. Run pip install 'sdlbfgs[baselines]'.") from error
        if short_name(name) != name:
            raise UserError(
                f"{short_name(name)} was defined in Python, and cannot be imported. Pass it to sdlbfgs.experiments "
                f"again, as {key}={short_name(name)}, or move it into a module."
            ) from error
        raise UserError(
            f"Cannot import {key}._target_={name} ({reason(error)}). Check the name, and that its module is "
            "installed, in the working folder or in code_dirs."
        ) from error


def _parameters(target: Any) -> Mapping[str, inspect.Parameter]:
    """Returns the target's parameters, or none if its signature cannot be read."""
    try:
        return inspect.signature(target).parameters
    except (TypeError, ValueError):
        return {}


def _call(key: str, target: Any, options: dict[str, Any], supplied: dict[str, Any]) -> Any:
    """Calls the target with its options, and with those supplied arguments that it names and the options lack."""
    names = _parameters(target).keys() - options.keys()
    wanted = {name: value for name, value in supplied.items() if name in names}
    try:
        return hydra.utils.instantiate(options, _convert_="all", **wanted)
    except Exception as error:
        raise UserError(f"{key}._target_={options['_target_']} failed ({reason(error)}). Check its keys.") from error
