"""The data and the module of a run, as they stand before there is a trainer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning_fabric.utilities.logger import _convert_json_serializable, _convert_params, _sanitize_callable_params

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.data.dataset import Dataset
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.training.methods.base import Method
from sdlbfgs.training.methods.schedules import Schedule


@dataclass
class TrainingProblem:
    """Holds what a run trains, and the functions that will make its method once the module is on its device."""

    dataset: Dataset
    module: Any  # the Lightning module that the trainer gets
    l2: float
    is_wrapped: bool  # whether the module is one of ours, round a plain module of the user's
    has_own_hooks: bool  # whether the module is the user's own Lightning module
    keywords: dict[str, Any]  # with which the user's class was called
    description: dict[str, Any]  # of the data, for a checkpoint: enough to recognize it, and to predict without it
    code_version: str
    data_version: str
    make_method: Callable[..., Method]
    make_schedule: Callable[[], Schedule]
    batch_size: int  # the config's, or else the loader's or the usual one
    stepped_parts: list[str]  # those of "val" and "test" on which Lightning runs the module's own step
    lends_loaders: bool  # whether Lightning asks the data module or the module for the loaders itself

    @property
    def tests_by_validation_step(self) -> bool:
        """Whether the module has a step for held-out rows, so that they are not for its `training_step`."""
        return not isinstance(self.module, ClosureModule) and "validation_step" in own_methods(self.module)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """What the user's data module and module have saved for their loggers."""
        owners: tuple[Any, Any] = (self.dataset.data_module, self.module if self.has_own_hooks else None)
        saved = [each.hparams_initial for each in owners if getattr(each, "_log_hyperparams", False)]
        merged = {key: value for each in saved for key, value in _convert_params(each).items()}
        return _convert_json_serializable(_sanitize_callable_params(merged))

    @property
    def takes_pairs(self) -> bool:
        """Whether the module takes inputs and numbered classes, and not a batch as the user's loader makes it."""
        return isinstance(self.module, SupervisedModule)
