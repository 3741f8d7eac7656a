"""Builds the data and the module that a config describes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from pytorch_lightning.accelerators import CUDAAccelerator, MPSAccelerator

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.loaders import own_methods
from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.memory import gigabytes, total_memory
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.models.pinn import Pinn
from sdlbfgs.run_folder.columns import OWN_COLUMNS
from sdlbfgs.run_folder.folder import FORMAT_VERSION
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import AUTO_L2
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.config.targets import add_code_dirs, model_keywords
from sdlbfgs.training.loop.selection import choose
from sdlbfgs.training.loop.trainer import lightning_of, make_trainer
from sdlbfgs.training.methods.base import Method
from sdlbfgs.training.methods.optimizers import numbers_per_parameter
from sdlbfgs.training.methods.schedules import Schedule
from sdlbfgs.training.storage.code_version import code_version, files_version

_CHOICES: dict[str, tuple[dict[str, Any], str]] = {}  # of models, so that a sweep's jobs in one process share them


@dataclass
class Problem:
    """What a run trains, before there is a trainer."""

    dataset: Dataset
    module: Any  # the Lightning module that the trainer gets
    l2: float
    is_wrapped: bool  # whether that is one of ours, round a plain module of the user's
    has_own_hooks: bool  # whether it is the user's very own
    keywords: dict[str, Any]  # with which the user's class was called
    description: dict[str, Any]  # of the data, for a checkpoint: enough to recognize it, and to predict without it
    code_version: str
    data_version: str
    make_method: Callable[..., Method]
    make_schedule: Callable[[], Schedule]

    @property
    def first_format(self) -> int:
        """The format in which the run began, or 3 for any before 4."""
        return self.description["first_format"]

    @property
    def takes_pairs(self) -> bool:
        """Whether the module takes inputs and numbered classes, and not a batch as the user's loader makes it."""
        return isinstance(self.module, SupervisedModule)


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> Problem:
    """Loads the data and makes the module. `stored` is the data's description, if a run now goes on."""
    add_code_dirs(config)
    seed_numpy_and_python(config.seed)  # before the user's modules are imported, which may set their own
    make_method, make_schedule, load_dataset, make_model = (
        checked(kind, getattr(config, kind)) for kind in ("optimizer", "schedule", "dataset", "model")
    )
    torch.manual_seed(config.seed)
    dataset = _load(config, load_dataset, stored)
    arguments = model_arguments(dataset)
    is_own = "_target_" in config.model
    if is_own:  # a run that an earlier release began keeps its loss
        arguments["by_training_step"] = not stored or stored["model_arguments"].get("by_training_step", False)
    else:
        _suit_data_to_model(dataset, config, _dtype(config))
        with torch.device("meta"):  # so that a model too large for the memory is never allocated
            check_memory(make_model(**arguments), config)
        is_default = config.model["name"] == "auto" and config.model["l2"] == AUTO_L2
        if dataset.classes is None and is_default and config.model.get("choose", True):
            arguments["chosen"] = stored["model_arguments"]["chosen"] if stored else _chosen(config, dataset)
    description = _describe(dataset, arguments, stored)
    dataset.close()  # the module's `setup` may yet change the examples, which a worker that is alive would not see
    module = make_model(**arguments)
    if config.trainer.double:
        module.double()
    if dataset.start:
        _set_weights(module, dataset.start)
    is_wrapped = is_own and type(module) in (CustomModel, Pinn)
    has_own_hooks = is_own and not is_wrapped
    l2 = (module.l2 if isinstance(module, ClosureModule) else 0.0) + has_own_hooks * float(config.model.get("l2", 0))
    keywords = model_keywords(config.model, arguments) if has_own_hooks else {}
    return Problem(
        dataset,
        module,
        l2,
        is_wrapped,
        has_own_hooks,
        keywords,
        description,
        code_version(config),
        files_version(config) or f"examples {description['checksum']:08x}",
        make_method,
        make_schedule,
    )


def introduction(config: Config, problem: Problem, method: Method) -> list[str]:
    """Returns the lines that a run prints before it trains."""
    dataset = problem.dataset
    lines = [dataset.description]
    if dataset.val:
        lines.append(f"{dataset.size:,} examples are to train on, and {dataset.val.size:,} to validate.")
    lines.append(sample_note(dataset))
    if unused := [*_unused_methods(problem), *dataset.unused, *_unused_keys(config, method)]:
        lines.append(f"Not used: {', '.join(dict.fromkeys(unused))}.")
    keys = config.trainer
    if (
        keys.gradient_clip_val
        and keys.gradient_clip_algorithm == "value"
        and method.calls_again
        and not method.searches
    ):
        lines.append("Warning: clipping by value spoils the differences of gradients. Prefer the algorithm norm.")
    return [line for line in lines if line]


def sample_note(dataset: Dataset) -> str | None:
    names = {"train": "training", "val": "validation", "test": "test"}
    most = dataset.evaluation_size or math.inf
    parts = [
        f"{most:,} of the {part.size:,} {names[k]} examples" for k, part in dataset.parts.items() if part.size > most
    ]
    return f"The metrics are of a fixed sample: {', '.join(parts)} (or set evaluation_size)." if parts else None


def _unused_methods(problem: Problem) -> list[str]:
    if problem.is_wrapped:
        return [name for name in own_methods(problem.module.module) if name != "forward"]
    dataset = problem.dataset
    unused = {"configure_optimizers": "configure_optimizers"}
    if not dataset.val:
        unused["validation_step"] = "validation_step (there is no validation set)"
    if dataset.test is dataset.val:
        unused["test_step"] = "test_step (there is no test set)"
    return [unused[name] for name in own_methods(problem.module) if name in unused]


def _unused_keys(config: Config, method: Method) -> list[str]:
    is_unused = {
        "trainer.gradient_clip_val": bool(config.trainer.gradient_clip_val) and method.searches,
        "trainer.accumulate_grad_batches": config.trainer.accumulate_grad_batches != method.accumulates,
    }
    return [f"{key} (not by this optimizer)" for key, holds in is_unused.items() if holds]


def _dtype(config: Config) -> np.dtype:
    return np.dtype(np.float64 if config.trainer.double else np.float32)


def _load(config: Config, load_dataset: Callable[..., Dataset], stored: dict[str, Any] | None) -> Dataset:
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
    weights = list(module.parameters())
    sizes = [weight.numel() for weight in weights]
    for weight, values in zip(weights, torch.from_numpy(start(sum(sizes))).split(sizes), strict=True):
        weight.detach().copy_(values.view_as(weight))


def _suit_data_to_model(dataset: Dataset, config: Config, dtype: np.dtype) -> None:
    name, fits = config.model["name"], "pinn" if dataset.equation else None
    fits = "transformer" if config.dataset.get("name") == "text" and "_target_" not in config.dataset else fits
    if fits and name != fits:
        raise UserError(f"model={name} does not suit {dataset.title}. Use model={fits}, or a model of your own.")
    if fits:
        return
    if needs := {"transformer": "dataset=text", "pinn": "dataset=poisson or dataset=burgers"}.get(name):
        raise UserError(f"model={name} does not suit {dataset.title}. Add {needs}, or choose another model.")
    if not dataset.preprocessing.shape or (dataset.classes is None and not dataset.preprocessing.target_scale):
        raise UserError(
            "The built-in models take features with one class each, and fit numbers only from a file. "
            "Give your own model and loss."
        )
    for key, part in dataset.parts.items():
        rows = Examples(as_rows(part[0], dtype), part[1]) if isinstance(part, Examples) else replace(part, flat=True)
        setattr(dataset, key, rows)


def _chosen(config: Config, dataset: Dataset) -> dict[str, Any]:
    assert isinstance(dataset.train, Examples)
    options = config.model["hidden"], config.model["activation"], config.seed
    if (key := repr((dataset.train.checksum(0), dataset.train.features.shape, options))) not in _CHOICES:
        _CHOICES[key] = choose(dataset.train, *options)
    chosen, sentence = _CHOICES[key]
    dataset.description = f"{dataset.description}\n{sentence}"
    return chosen


def as_rows(features: Any, dtype: np.dtype) -> Any:
    """Returns one row of real numbers for each example, as the built-in models take them."""
    if scipy.sparse.issparse(features):
        return features
    return features.reshape(len(features), math.prod(features.shape[1:])).astype(dtype, copy=False)


def model_arguments(dataset: Dataset) -> dict[str, Any]:
    train, shape = dataset.train, dataset.preprocessing.shape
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
    checksum = 0
    if not dataset.equation:  # whose points follow from the config, but for the processor's rounding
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


def _runs_on_cpu(accelerator: str) -> bool:
    if accelerator == "auto":
        return not (CUDAAccelerator.is_available() or MPSAccelerator.is_available())
    return accelerator == "cpu"


def check_memory(module: torch.nn.Module, config: Config) -> None:
    """Refuses a model that has nothing to train, or too much for the machine's memory."""
    if any(map(torch.nn.parameter.is_lazy, module.parameters())):
        raise UserError("The model has lazy layers. Give them their sizes; an argument num_features is filled in.")
    size = sum(weight.numel() for weight in module.parameters() if weight.requires_grad)
    if not size:
        raise UserError("The model has no trainable parameter. Unfreeze one.")
    needed = size * _dtype(config).itemsize * numbers_per_parameter(config.optimizer) * config.trainer.devices
    if needed > total_memory() and _runs_on_cpu(config.trainer.accelerator):
        raise UserError(
            f"{size:,} parameters and their history need {gigabytes(needed)} of memory, and there are "
            f"{gigabytes(total_memory())}. Use a smaller model or fewer features, optimizer=sdlbfgs_vr with a small "
            "optimizer.history_size, or optimizer=sgd."
        )
