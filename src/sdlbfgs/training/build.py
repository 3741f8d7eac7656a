"""Builds the data, the model and the plan that a config describes."""

import math

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.dataset import Dataset
from sdlbfgs.data.download import data_path
from sdlbfgs.models.base import Problem
from sdlbfgs.models.meter import Meter
from sdlbfgs.training.components import checked
from sdlbfgs.training.methods import Setting
from sdlbfgs.training.plans import Plan
from sdlbfgs.training.schema import Config


def build_problem(config: Config) -> Problem:
    make_plan, make_schedule, load_dataset, make_model = (
        checked(kind, getattr(config, kind)) for kind in ("optimizer", "schedule", "dataset", "model")
    )
    double = config.trainer.precision in ("64-true", 64)
    torch.manual_seed(config.seed)
    dataset: Dataset = load_dataset(
        data_dir=data_path(config.data_dir), seed=config.seed, dtype=np.dtype(np.float64 if double else np.float32)
    )
    problem: Problem = make_model(
        num_features=math.prod(dataset.train.features.shape[1:]),
        num_classes=len(dataset.classes) if dataset.classes else None,
        sparse=scipy.sparse.issparse(dataset.train.features),
    )
    if double:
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
