"""Builds the data, the model and the plan that a config describes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.data.lazy import LazyExamples, seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.memory import gigabytes, total_memory
from sdlbfgs.models.base import Problem
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import AUTO_L2
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.config.targets import add_code_dirs
from sdlbfgs.training.loop.evaluation import sample_note
from sdlbfgs.training.loop.selection import choose
from sdlbfgs.training.methods.optimizers import Setting, numbers_per_parameter
from sdlbfgs.training.methods.plans import Plan

_CHOICES: dict[str, tuple[dict[str, Any], str]] = {}  # of models, so that a sweep's jobs in one process share them


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> Problem:
    """`stored` is what `describe_data` gave when the run began, if it now goes on."""
    add_code_dirs(config)
    seed_numpy_and_python(config.seed)  # before the user's modules are imported, which may set their own
    make_plan, make_schedule, load_dataset, make_model = (
        checked(kind, getattr(config, kind)) for kind in ("optimizer", "schedule", "dataset", "model")
    )
    dtype = np.dtype(np.float64 if config.trainer.double else np.float32)
    torch.manual_seed(config.seed)
    dataset: Dataset = load_dataset(data_dir=data_path(config.data_dir), seed=config.seed, dtype=dtype, stored=stored)
    dataset.evaluation_size = config.evaluation_size or dataset.evaluation_size
    if config.tune.metric.startswith("val_") and not dataset.val:
        raise UserError(
            f"tune.metric={config.tune.metric} needs a validation set, and {dataset.title} has none. "
            "Add dataset.val_fraction=0.1."
        )
    arguments = model_arguments(dataset)
    if "_target_" in config.model:  # a run that an earlier release began keeps its loss
        arguments["by_training_step"] = not stored or stored["model_arguments"].get("by_training_step", False)
    else:
        _suit_data_to_model(dataset, config, dtype)
        with torch.device("meta"):  # so that a model too large for the memory is never allocated
            _check_memory(make_model(**arguments), config, dtype)
        is_default = config.model["name"] == "auto" and config.model["l2"] == AUTO_L2
        if dataset.classes is None and is_default and config.model.get("choose", True):
            arguments["chosen"] = stored["model_arguments"]["chosen"] if stored else _chosen(config, dataset)
    problem: Problem = make_model(**arguments)
    problem.arguments = arguments
    _check_memory(problem, config, dtype)
    if config.trainer.double:
        problem.double()
    if dataset.start:
        weights = list(problem.parameters())
        sizes = [weight.numel() for weight in weights]
        for weight, values in zip(weights, torch.from_numpy(dataset.start(sum(sizes))).split(sizes), strict=True):
            weight.detach().copy_(values.view_as(weight))

    def plan() -> Plan:
        setting = Setting(problem, make_schedule(), config.batch_size, config.seed)
        main = setting.with_output(make_plan(setting=setting), config.output)
        return setting.warm_started(main, config.warm_start)

    budget = config.budget
    problem.attach(dataset, Meter(budget.max_sfo(dataset.size), budget.steps, budget.seconds), plan)
    return problem


def introduction(problem: Problem) -> list[str]:
    """The lines that a run prints before it trains."""
    dataset = problem.dataset
    unused = dict.fromkeys([*problem.unused(), *dataset.unused])
    validation = dataset.val and f"{dataset.size:,} examples are to train on, and {dataset.val.size:,} to validate."
    lines = dataset.description, validation, sample_note(dataset), unused and f"Not used: {', '.join(unused)}."
    return [line for line in lines if line and isinstance(line, str)]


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
    """The built-in models take one row of real numbers for each example."""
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


def describe_data(problem: Problem) -> dict[str, Any]:
    """What a checkpoint keeps of the data: enough to recognize it, and to predict without it."""
    dataset, checksum = problem.dataset, 0
    if not dataset.equation:  # whose points follow from the config, but for the processor's rounding
        for part in dataset.parts.values():
            checksum = part.checksum(checksum)
    return {
        "checksum": checksum,
        "size": dataset.size,
        "classes": dataset.classes,
        "lazy": isinstance(dataset.train, LazyExamples),
        "model_arguments": problem.arguments,
        "preprocessing": dataset.preprocessing.state_dict(),
    }


def _check_memory(problem: Problem, config: Config, dtype: np.dtype) -> None:
    if any(map(torch.nn.parameter.is_lazy, problem.parameters())):
        raise UserError("The model has lazy layers. Give them their sizes; an argument num_features is filled in.")
    size = sum(weight.numel() for weight in problem.parameters() if weight.requires_grad)
    if not size:
        raise UserError("The model has no trainable parameter. Unfreeze one.")
    needed = size * dtype.itemsize * numbers_per_parameter(config.optimizer) * config.trainer.devices
    if needed > total_memory() and config.trainer.accelerator == "cpu":
        raise UserError(
            f"{size:,} parameters and their history need {gigabytes(needed)} of memory, and there are "
            f"{gigabytes(total_memory())}. Use a smaller model or fewer features, optimizer=sdlbfgs_vr with a small "
            "optimizer.history_size, or optimizer=sgd."
        )
