"""Builds the data, the model and the plan that a config describes."""

import math
import zlib
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.errors import UserError
from sdlbfgs.memory import gigabytes, total_memory
from sdlbfgs.models.automatic import DEFAULT_L2
from sdlbfgs.models.base import Problem
from sdlbfgs.models.meter import Meter
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.config.targets import add_code_dirs
from sdlbfgs.training.loop.selection import choose
from sdlbfgs.training.methods.optimizers import Setting, numbers_per_parameter
from sdlbfgs.training.methods.plans import Plan


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> Problem:
    """`stored` is what `describe_data` gave when the run began, if it now goes on."""
    add_code_dirs(config)
    make_plan, make_schedule, load_dataset, make_model = (
        checked(kind, getattr(config, kind)) for kind in ("optimizer", "schedule", "dataset", "model")
    )
    dtype = np.dtype(np.float64 if config.trainer.double else np.float32)
    torch.manual_seed(config.seed)
    dataset: Dataset = load_dataset(data_dir=data_path(config.data_dir), seed=config.seed, dtype=dtype, stored=stored)
    arguments = model_arguments(dataset)
    if "_target_" not in config.model:
        if dataset.classes is None and not dataset.preprocessing.amounts:
            raise UserError("The built-in models fit amounts only from a file. Give your own model and loss.")
        dataset.train, dataset.test = (Examples(as_rows(x, dtype), y) for x, y in (dataset.train, dataset.test))
        with torch.device("meta"):  # so that a model too large for the memory is never allocated
            _check_memory(make_model(**arguments), config, dtype)
        if dataset.classes is None and config.model["name"] == "auto" and config.model["l2"] == DEFAULT_L2:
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

    problem.attach(dataset, Meter(config.budget.max_sfo(dataset.size), config.budget.steps), plan)
    return problem


def _chosen(config: Config, dataset: Dataset) -> dict[str, Any]:
    chosen, sentence = choose(dataset.train, config.model["hidden"], config.model["activation"], config.seed)
    dataset.description = f"{dataset.description}\n{sentence}"
    return chosen


def as_rows(features: Any, dtype: np.dtype) -> Any:
    """The built-in models take one row of real numbers for each example."""
    if scipy.sparse.issparse(features):
        return features
    return features.reshape(len(features), math.prod(features.shape[1:])).astype(dtype, copy=False)


def model_arguments(dataset: Dataset) -> dict[str, Any]:
    return {
        "num_features": math.prod(dataset.train.features.shape[1:]),
        "num_classes": len(dataset.classes) if dataset.classes else None,
        "sparse": scipy.sparse.issparse(dataset.train.features),
    }


def describe_data(problem: Problem) -> dict[str, Any]:
    """What a checkpoint keeps of the data: enough to recognize it, and to predict without it."""
    dataset, checksum = problem.dataset, 0
    for features, targets in (dataset.train, dataset.test):
        parts = (features.data, features.indices, features.indptr) if scipy.sparse.issparse(features) else (features,)
        for array in (*parts, targets):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return {
        "checksum": checksum,
        "size": dataset.size,
        "classes": dataset.classes,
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
