"""Builds the Lightning callbacks and loggers that a config adds to a run."""

from types import ModuleType
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.run.targets import instance_of
from sdlbfgs.training.storage.job import Job

_PACKAGES = ("pytorch_lightning.", "lightning.pytorch.")
# Lightning's callbacks that set what a run sets itself, and what to use in their place.
_RIVALS = {
    "BatchSizeFinder": "Set batch_size.",
    "GradientAccumulationScheduler": "Set trainer.accumulate_grad_batches.",
    "LearningRateFinder": "Sweep over optimizer.lr.",
    "StochasticWeightAveraging": "Choose a schedule, and use Lightning's WeightAveraging callback.",
}
_FOR_OWN_RECIPE = ("GradientAccumulationScheduler", "StochasticWeightAveraging")  # which `optimizer=own` takes


def own_callbacks(lightning: ModuleType, job: Job) -> dict[str, Any]:
    """Builds the config's callbacks under their names, and refuses any that would set what the run sets itself."""
    callbacks = _instances(lightning, "callbacks", job.config.callbacks, "Callback", {})
    for callback in callbacks.values():
        for name in (base.__name__ for base in type(callback).__mro__):
            if name in _RIVALS and not (job.config.is_as_stock and name in _FOR_OWN_RECIPE):
                raise UserError(f"The callback {name} would fight the run's own steps. {_RIVALS[name]}")
    return callbacks


def own_loggers(lightning: ModuleType, job: Job) -> list[Any]:
    """Builds the config's loggers, which save in the run folder unless the config says otherwise."""
    supplied = {"save_dir": str(job.folder.path)}
    return list(_instances(lightning, "loggers", job.config.loggers, "Logger", supplied).values())


def place_checkpoints(callbacks: list[Any], folder: RunFolder) -> None:
    """Lets a `ModelCheckpoint` with no folder save beside `last.ckpt`, which stays the run's own."""
    home = str(folder.checkpoint_file.parent.resolve())
    for callback in callbacks:
        if not hasattr(callback, "dirpath"):
            continue
        callback.dirpath = callback.dirpath or home
        if callback.dirpath == home:
            callback.save_last = False


def _instances(
    lightning: ModuleType, group: str, sections: dict[str, Any], base: str, supplied: dict[str, Any]
) -> dict[str, Any]:
    """Builds each section of a group, and checks that it gives an instance of Lightning's class named `base`."""
    instances = {}
    for name, section in sections.items():
        if section is None:
            continue
        instance = instance_of(f"{group}.{name}", _from_package(lightning, section), supplied)
        if not any(kind.__name__ == base and "lightning" in kind.__module__ for kind in type(instance).__mro__):
            raise UserError(f"{group}.{name}._target_ gave a {type(instance).__name__}. Name a Lightning {base}.")
        instances[name] = instance
    return instances


def _from_package(lightning: ModuleType, section: dict[str, Any]) -> dict[str, Any]:
    """Points a `_target_` in either of Lightning's two packages to the one that the trainer comes from."""
    target = section.get("_target_")
    for package in _PACKAGES:
        if isinstance(target, str) and target.startswith(package):
            return section | {"_target_": f"{lightning.__name__}.{target.removeprefix(package)}"}
    return section
