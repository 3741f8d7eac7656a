"""Builds the data and the module that a config describes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.run_folder.columns import OWN_COLUMNS
from sdlbfgs.run_folder.folder import FORMAT_VERSION
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import AUTO_L2
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.config.targets import add_code_dirs, model_keywords
from sdlbfgs.training.loop.footprint import check_memory
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.loop.selection import choose
from sdlbfgs.training.loop.trainer import lightning_of, make_trainer
from sdlbfgs.training.storage.code_version import code_version, files_version

_REQUIRED_DATA = {"transformer": "dataset=text", "pinn": "dataset=poisson or dataset=burgers"}
# What `choose` has returned, so that a sweep's jobs in one process choose their model only once.
_CHOICES: dict[str, tuple[dict[str, Any], str]] = {}


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> TrainingProblem:
    """Loads the data and makes the module. `stored` is the data's description, if a run now goes on."""
    add_code_dirs(config)
    seed_numpy_and_python(config.seed)  # before the user's modules are imported, which may set their own
    make_method = checked("optimizer", config.optimizer)
    make_schedule = checked("schedule", config.schedule)
    load_dataset = checked("dataset", config.dataset)
    make_model = checked("model", config.model)

    torch.manual_seed(config.seed)
    dataset = _load(config, load_dataset, stored)
    arguments = _model_arguments(dataset)
    is_own = "_target_" in config.model
    if is_own:  # a run that an earlier release began keeps its loss
        arguments["by_training_step"] = not stored or stored["model_arguments"].get("by_training_step", False)
    else:
        _check_model_suits_data(config, dataset)
        if _required_model(config, dataset) is None:
            _flatten_examples(dataset, _dtype(config))
        with torch.device("meta"):  # so that a model too large for the memory is never allocated
            check_memory(make_model(**arguments), config)
        if _chooses_model(config, dataset):
            arguments["chosen"] = stored["model_arguments"]["chosen"] if stored else _choose_model(config, dataset)
    description = _describe(dataset, arguments, stored)
    dataset.close()  # the module's `setup` may yet change the examples, which a worker that is alive would not see

    module = make_model(**arguments)
    if config.trainer.double:
        module.double()
    if dataset.start:
        _set_weights(module, dataset.start)
    is_wrapped = is_own and type(module) in (CustomModel, Pinn)
    has_own_hooks = is_own and not is_wrapped
    l2 = module.l2 if isinstance(module, ClosureModule) else 0.0
    if has_own_hooks:  # any other module was built with the config's l2
        l2 = l2 + float(config.model.get("l2", 0))
    return TrainingProblem(
        dataset=dataset,
        module=module,
        l2=l2,
        is_wrapped=is_wrapped,
        has_own_hooks=has_own_hooks,
        keywords=model_keywords(config.model, arguments) if has_own_hooks else {},
        description=description,
        code_version=code_version(config),
        data_version=files_version(config) or f"examples {description['checksum']:08x}",
        make_method=make_method,
        make_schedule=make_schedule,
    )


def _dtype(config: Config) -> np.dtype:
    return np.dtype(np.float64 if config.trainer.double else np.float32)


def _load(config: Config, load_dataset: Callable[..., Dataset], stored: dict[str, Any] | None) -> Dataset:
    """Loads the dataset, and refuses one that lacks the validation set which `tune.metric` needs."""

    def attach_trainer(data_module: Any) -> None:
        """Lets a data module ask for the devices while it is set up. The run's own trainer needs the model first."""
        data_module.trainer = make_trainer(lightning_of(data_module), config)

    dataset = load_dataset(
        data_dir=data_path(config.data_dir),
        seed=config.seed,
        dtype=_dtype(config),
        stored=stored,
        attach=attach_trainer,
    )
    dataset.evaluation_size = config.evaluation_size or dataset.evaluation_size
    metric = config.tune.metric
    if metric.startswith("val_") and metric in OWN_COLUMNS and not dataset.val:
        raise UserError(
            f"tune.metric={metric} needs a validation set, and {dataset.title} has none. Add dataset.val_fraction=0.1."
        )
    return dataset


def _set_weights(module: torch.nn.Module, start: Callable[[int], np.ndarray]) -> None:
    """Gives the module the starting point that the dataset prescribes."""
    weights = list(module.parameters())
    sizes = [weight.numel() for weight in weights]
    point = torch.from_numpy(start(sum(sizes)))
    for weight, values in zip(weights, point.split(sizes), strict=True):
        weight.detach().copy_(values.view_as(weight))


def _required_model(config: Config, dataset: Dataset) -> str | None:
    """Returns the only built-in model that suits a text or an equation, and None for any other data."""
    if config.dataset.get("name") == "text" and "_target_" not in config.dataset:
        return "transformer"
    return "pinn" if dataset.equation else None


def _check_model_suits_data(config: Config, dataset: Dataset) -> None:
    """Refuses a built-in model that cannot take this data."""
    name = config.model["name"]
    required = _required_model(config, dataset)
    if name == required:
        return
    if required:
        raise UserError(f"model={name} does not suit {dataset.title}. Use model={required}, or a model of your own.")
    if name in _REQUIRED_DATA:
        raise UserError(
            f"model={name} does not suit {dataset.title}. Add {_REQUIRED_DATA[name]}, or choose another model."
        )
    has_targets = dataset.classes is not None or dataset.preprocessing.target_scale
    if not (dataset.preprocessing.shape and has_targets):
        raise UserError(
            "The built-in models take features with one class each, and fit numbers only from a file. "
            "Give your own model and loss."
        )


def _flatten_examples(dataset: Dataset, dtype: np.dtype) -> None:
    """Makes each part of the dataset give its examples as rows."""
    for name, part in dataset.parts.items():
        if isinstance(part, Examples):
            setattr(dataset, name, Examples(as_rows(part.features, dtype), part.targets))
        else:
            setattr(dataset, name, replace(part, flat=True))


def _chooses_model(config: Config, dataset: Dataset) -> bool:
    """Tells whether this is a regression in which the user has left the model to the run."""
    is_default = config.model["name"] == "auto" and config.model["l2"] == AUTO_L2
    return dataset.classes is None and is_default and config.model.get("choose", True)


def _choose_model(config: Config, dataset: Dataset) -> dict[str, Any]:
    """Returns the keys of the model that fits the training rows best, and adds them to the data's description."""
    train = dataset.train
    assert isinstance(train, Examples)
    options = config.model["hidden"], config.model["activation"], config.seed
    key = repr((train.checksum(0), train.features.shape, options))
    if key not in _CHOICES:
        _CHOICES[key] = choose(train, *options)
    chosen, sentence = _CHOICES[key]
    dataset.description = f"{dataset.description}\n{sentence}"
    return chosen


def as_rows(features: Any, dtype: np.dtype) -> Any:
    """Returns one row of real numbers for each example, as the built-in models take them."""
    if scipy.sparse.issparse(features):
        return features
    return features.reshape(len(features), math.prod(features.shape[1:])).astype(dtype, copy=False)


def _model_arguments(dataset: Dataset) -> dict[str, Any]:
    """Returns the facts about the data that a model gets, if its signature names them."""
    train = dataset.train
    shape = dataset.preprocessing.shape
    if isinstance(train, Examples) and not dataset.equation:
        shape = list(train.features.shape[1:])
    return {
        "num_features": math.prod(shape) if shape else None,
        "num_classes": len(dataset.classes) if dataset.classes else None,
        "sparse": isinstance(train, Examples) and scipy.sparse.issparse(train.features),
        "shape": shape,
        "equation": dataset.equation,
    }


def _describe(dataset: Dataset, arguments: dict[str, Any], stored: dict[str, Any] | None) -> dict[str, Any]:
    """Returns what a checkpoint keeps of the data, and refuses data that differs from the `stored` description."""
    checksum = 0
    if not dataset.equation:  # an equation's points follow from the config, and their rounding differs by machine
        for part in dataset.parts.values():
            checksum = part.checksum(checksum)
    if stored and stored["checksum"] != checksum:
        raise UserError(f"The data ({dataset.title}) has changed since this run began. Restore it, or start a new run.")
    return {
        "first_format": stored.get("first_format", 3) if stored else FORMAT_VERSION,
        "checksum": checksum,
        "size": dataset.size,
        "classes": dataset.classes,
        "lazy": isinstance(dataset.train, LazyExamples),
        "model_arguments": arguments,
        "preprocessing": dataset.preprocessing.state_dict(),
    }
