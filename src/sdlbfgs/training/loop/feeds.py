"""Chooses the feed from which each part of the data is trained on or evaluated."""

import math
from typing import Any

from torch import nn

from sdlbfgs.data.passes import OwnLoader, loaders_in
from sdlbfgs.data.split import sample_rows
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.run_folder.configs import skips_objective
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop.feed import Feed
from sdlbfgs.training.loop.loader_feed import LoaderFeed
from sdlbfgs.training.loop.problem import TrainingProblem


def feed_of(config: Config, problem: TrainingProblem, name: str, most: int | None) -> Feed | LoaderFeed:
    """Returns a feed of at most so many of a part's examples. A Lightning module gets its loader's own batches."""
    dataset = problem.dataset
    module: Any = problem.module
    part = dataset.parts[name]
    loader = part if isinstance(part, OwnLoader) else None
    if name == "train":
        loader = dataset.loader
    elif name in dataset.own_loaders and not problem.takes_pairs:
        loader = loader or OwnLoader(loaders_in(dataset.own_loaders[name])[0])
    if loader:
        return LoaderFeed(loader, part, module, most, casts=not config.is_own)
    if most and part.size > most:
        part = part.at(sample_rows(part.size, most))
    return Feed(part, dataset, module, weighted=name == "train")


def evaluated_feeds(config: Config, problem: TrainingProblem, train: Feed | LoaderFeed) -> dict[str, Feed | LoaderFeed]:
    """Returns a feed of at most `evaluation_size` examples for each part that an evaluation measures."""
    dataset = problem.dataset
    is_whole = 0 < dataset.size <= (dataset.evaluation_size or math.inf)
    return {
        name: train if name == "train" and is_whole else feed_of(config, problem, name, dataset.evaluation_size)
        for name in dataset.parts
        if _is_measured(problem, name) and not (name == "train" and skips_objective(config.tune.model_dump()))
    }


def _is_measured(problem: TrainingProblem, part: str) -> bool:
    """Tells whether an evaluation calls the module on this part, and does not leave it to Lightning."""
    module: Any = problem.module
    loader = problem.dataset.loader if part == "train" else problem.dataset.parts[part]
    if part in problem.stepped_parts or not getattr(loader, "can_be_read_again", True):
        return False
    if any(map(nn.parameter.is_lazy, module.parameters())):  # a call would give them their first values
        return False
    has_loss = module.automatic_optimization or isinstance(module, ClosureModule)
    return has_loss or (part == "test" and problem.tests_by_validation_step)
