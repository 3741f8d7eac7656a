"""Builds the data and the module that a config describes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.custom import Use, checksum_of
from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.data.passes import OwnLoader, loaders_in, map_loaders
from sdlbfgs.data.rebatching import rebatched
from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.run_folder.columns import OWN_COLUMNS
from sdlbfgs.training.config.composing import AUTO_L2, usual_batch_size
from sdlbfgs.training.config.packages import lightning_of
from sdlbfgs.training.config.schema import Config, refusal_of_rival
from sdlbfgs.training.loop.footprint import check_memory
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.loop.trainer import make_trainer
from sdlbfgs.training.run.components import checked
from sdlbfgs.training.run.selection import choose
from sdlbfgs.training.run.targets import add_code_dirs, model_keywords, needs_the_data
from sdlbfgs.training.storage.code_version import code_version, files_version
from sdlbfgs.training.storage.migration import fit_to_data

_REQUIRED_DATA = {"transformer": "dataset=text", "pinn": "dataset=poisson or dataset=burgers"}
# What `choose` has returned, so that a sweep's jobs in one process choose their model only once.
_CHOICES: dict[str, tuple[dict[str, Any], str]] = {}


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> TrainingProblem:
    """Loads the data and makes the module. `stored` is the data's description, if a run now goes on."""
    add_code_dirs(config)
    split_seed = config.seed if config.split_seed is None else config.split_seed
    seed_numpy_and_python(split_seed)  # before the user's modules are imported, which may set their own
    make_method = checked("optimizer", config.optimizer)
    make_schedule = checked("schedule", config.schedule)
    load_dataset = checked("dataset", config.dataset)
    make_model = checked("model", config.model)

    torch.manual_seed(split_seed)
    is_own = "_target_" in config.model
    built: list[Any] = []

    def before_setup(data_module: Any) -> None:
        """Lets a data module ask for the devices. As under a stock trainer, the module's own recipe is built first."""
        data_module.trainer = make_trainer(lightning_of(data_module), config)
        if config.is_own and is_own and config.split_seed is None and not needs_the_data(config.model):
            built.append(make_model())

    lends = _lends_loaders(config)
    use = Use(config.is_own, lends)
    dataset = _load(config, partial(load_dataset, stored=stored, attach=before_setup, use=use, split_seed=split_seed))
    if config.split_seed is not None:
        seed_numpy_and_python(config.seed)
        torch.manual_seed(config.seed)
    arguments = _model_arguments(dataset)
    if not is_own:
        _check_model_suits_data(config, dataset)
        if _required_model(config, dataset) is None:
            _flatten_examples(dataset, _dtype(config))
        with torch.device("meta"):  # so that a model too large for the memory is never allocated
            check_memory(make_model(**arguments), config)
        if _chooses_model(config, dataset):
            arguments["chosen"] = stored["model_arguments"]["chosen"] if stored else _choose_model(config, dataset)
    dataset.loader = _training_loader(config, dataset)
    description = _describe(dataset, arguments, stored)
    dataset.close()  # the module's `setup` may yet change the examples, which a worker that is alive would not see

    module = built[0] if built else make_model(**arguments)
    if config.trainer.double:
        module.double()
    if dataset.start:
        _set_weights(module, dataset.start)
    is_wrapped = is_own and type(module) in (CustomModel, Pinn)
    has_own_hooks = is_own and not is_wrapped
    _check_recipe(config, module, has_own_hooks)
    source = dataset.data_module
    is_source_too = isinstance(source, torch.nn.Module)
    if is_source_too:
        dataset.data_module = None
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
        data_version=_data_version(config, description["checksum"] ^ dataset.contents),
        make_method=make_method,
        make_schedule=make_schedule,
        batch_size=_batch_size(config, dataset),
        stepped_parts=_stepped_parts(config, dataset, module),
        lends_loaders=lends and source is not None and (not is_source_too or type(source) is type(module)),
    )


def _lends_loaders(config: Config) -> bool:
    """Tells whether Lightning may ask for the loaders itself. Under a `split_seed`, it might get another split."""
    keeps_split = config.split_seed is None or config.trainer.extra("reload_dataloaders_every_n_epochs")
    return bool(config.is_as_stock and keeps_split and not config.batch_size and not config.dataset.get("val_fraction"))


def _data_version(config: Config, checksum: int) -> str:
    files = files_version(config)
    is_all_in_files = files and "_target_" not in config.dataset
    return ", ".join(filter(None, (files, None if is_all_in_files else f"examples {checksum:08x}")))


def _check_recipe(config: Config, module: Any, has_own_hooks: bool) -> None:
    """Refuses `optimizer=own` for a module that has no optimizer, and any other for one that steps its own."""
    is_closure_module = isinstance(module, ClosureModule)
    if config.is_own and not (has_own_hooks and (is_closure_module or "configure_optimizers" in own_methods(module))):
        raise UserError(
            "optimizer=own needs a Lightning module with a training_step and a configure_optimizers. Name one as "
            "model._target_, or choose another optimizer."
        )
    if config.is_own and config.model.get("l2"):
        raise UserError("optimizer=own trains on the module's own loss. Leave out model.l2.")
    if not (config.is_own or is_closure_module or module.automatic_optimization):
        raise UserError(
            f"{type(module).__name__} steps its own optimizers, so no other can take their place. Use optimizer=own, "
            "or remove automatic_optimization=False and return the loss from training_step."
        )


def _training_loader(config: Config, dataset: Dataset) -> OwnLoader | None:
    """Returns the user's loader if the steps take their batches from it, and None if the run draws them."""
    given = dataset.own_loaders.get("train")
    has_numbers = not isinstance(dataset.train, OwnLoader)
    limit = config.trainer.extra("limit_train_batches", 1.0)
    if given is None or (has_numbers and (config.has_own_batches or config.warm_start.steps)):
        if config.trainer.extra("limit_train_batches") is not None:
            raise UserError(refusal_of_rival("limit_train_batches"))
        return None
    if config.warm_start.steps or config.optimizer.get("name") == "sdlbfgs_auto":
        raise UserError(
            f"A warm start and sdlbfgs_auto choose examples by their numbers, which {dataset.title} does not have. "
            "Give one DataLoader of a Dataset that can be indexed, or use another optimizer."
        )
    ranks = config.trainer.devices * config.trainer.num_nodes
    size = config.batch_size
    if config.is_own and not dataset.held_out_rows:  # Lightning divides the loader among the ranks
        size = size and max(size // ranks, 1)
        ranks = 1
    change = partial(rebatched, batch_size=size, held_out=dataset.held_out_rows, ranks=ranks)
    is_changed = size or dataset.held_out_rows or ranks > 1
    return OwnLoader(map_loaders(change, given) if is_changed else given, limit)


def _batch_size(config: Config, dataset: Dataset) -> int:
    if dataset.loader:
        return dataset.loader.batch_size
    own = [getattr(loader, "batch_size", None) for loader in loaders_in(dataset.own_loaders.get("train"))]
    return config.batch_size or next(filter(None, own), None) or usual_batch_size(config.model)


def _stepped_parts(config: Config, dataset: Dataset, module: Any) -> list[str]:
    has_ours = config.is_own and isinstance(module, ClosureModule)
    steps = {"val": "validation_step", "test": "test_step"}
    return [part for part, step in steps.items() if part in dataset.parts and (has_ours or step in own_methods(module))]


def _dtype(config: Config) -> np.dtype:
    return np.dtype(np.float64 if config.trainer.double else np.float32)


def _load(config: Config, load_dataset: Callable[..., Dataset]) -> Dataset:
    """Loads the dataset, and refuses one that lacks the part which `tune.metric` needs."""
    dataset = load_dataset(data_dir=data_path(config.data_dir), seed=config.seed, dtype=_dtype(config))
    dataset.evaluation_size = config.evaluation_size or dataset.evaluation_size
    metric = config.tune.metric
    if metric.startswith("val_") and metric in OWN_COLUMNS and not dataset.val:
        raise UserError(
            f"tune.metric={metric} needs a validation set, and {dataset.title} has none. Add dataset.val_fraction=0.1."
        )
    if metric.startswith("test_") and metric in OWN_COLUMNS and dataset.test is None:
        raise UserError(f"tune.metric={metric} needs a test set, and {dataset.title} has none. Use a val_ column.")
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
    if config.is_on_text:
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
    checksum = dataset.checksum
    if checksum is None:  # an equation's points follow from the config, and their rounding differs by machine
        checksum = 0 if dataset.equation else checksum_of(dataset)
    if stored:
        fit_to_data(stored, checksum)
    if stored and stored["checksum"] not in (checksum, None):
        raise UserError(f"The data ({dataset.title}) has changed since this run began. Restore it, or start a new run.")
    return {
        "checksum": checksum,
        "size": dataset.size,
        "classes": dataset.classes,
        "model_arguments": arguments,
        "preprocessing": dataset.preprocessing.state_dict(),
    }
