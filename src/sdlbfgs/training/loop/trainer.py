"""Makes Lightning's `Trainer` for a config, from the package that the user's module comes from."""

import difflib
import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from lightning_utilities.core.rank_zero import rank_zero_only

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.cluster import cluster_environment
from sdlbfgs.training.config.packages import misconfiguration_of
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop import internals

_CHATTY_LOGGERS = (
    "pytorch_lightning.utilities",
    "pytorch_lightning.accelerators",
    "lightning_fabric.utilities",
    "lightning.pytorch.utilities",
    "lightning.pytorch.accelerators",
    "lightning.fabric.utilities",
)
# What Lightning warns of, where that is the run's own doing or a matter of speed. Its other warnings are shown.
_ADVICE = (
    "does not have many workers",
    "persistent_workers=True",
    "smaller than the logging interval",
    "exists and is not empty",
    "resuming from a checkpoint that ended before the epoch ended",
    "`training_step` returned `None`",
    "callbacks used to create the checkpoint",
    "but have no `validation_step`",
    "but have no `val_dataloader`",
    "but have no logger configured",
    "available but not used",
    "Trying to infer the `batch_size`",
    "LeafSpec",
    "in eval mode at the start of training",
    "It is recommended to use `self.log",
    "`srun` command is available",
    "AMP with fp16 is not supported on CPU",
)


def make_trainer(lightning: ModuleType, config: Config, **arguments: Any) -> Any:
    """Returns a trainer with the config's devices and precision. The user's other keys win over `arguments`."""
    keys = config.trainer
    arguments = _default_arguments(lightning, config) | arguments | _own_arguments(lightning, config)
    try:
        trainer = lightning.Trainer(**arguments)
    except (misconfiguration_of(lightning), TypeError, ValueError) as error:
        raise _refusal(config, error) from error
    device = trainer.strategy.root_device
    if keys.precision == "16-mixed" and device.type == "cpu":  # where Lightning would take bfloat16 in its place
        plugins = import_module(f"{lightning.__name__}.plugins")
        trainer.strategy.precision_plugin = plugins.MixedPrecision("16-mixed", "cpu")
    if keys.double and device.type == "mps":
        raise UserError("Apple's GPUs have no float64. Set trainer.precision=32-true, or trainer.accelerator=cpu.")
    if trainer.world_size == 1:  # loggers take their rank from variables such as SLURM_PROCID
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    internals.leave_signals_alone(trainer)
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silences Lightning's banners, and its advice on settings that a run makes for itself."""
    loggers = [logging.getLogger(name + end) for name in _CHATTY_LOGGERS for end in ("", ".rank_zero")]
    with warnings.catch_warnings(), ExitStack() as levels:
        for logger in loggers:
            levels.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        for advice in _ADVICE:
            warnings.filterwarnings("ignore", f"(?s).*{advice}")
        yield


def _default_arguments(lightning: ModuleType, config: Config) -> dict[str, Any]:
    """Returns the config's devices and precision, and turns off all that a run does for itself."""
    keys = config.trainer
    by_budget = {"check_val_every_n_epoch": None, "val_check_interval": internals.NEVER}
    of_own_recipe = {
        "gradient_clip_val": keys.gradient_clip_val,
        "gradient_clip_algorithm": keys.gradient_clip_algorithm,
        "accumulate_grad_batches": keys.accumulate_grad_batches,
    }
    return {
        **({} if config.evaluations == "epoch" else by_budget),
        **(of_own_recipe if config.is_own else {}),
        "accelerator": keys.accelerator,
        "devices": keys.devices,
        "num_nodes": keys.num_nodes,
        "strategy": "ddp" if keys.devices * keys.num_nodes > 1 else "auto",
        "precision": keys.precision,
        "plugins": [cluster_environment(keys.devices, keys.num_nodes, lightning.__name__)],
        "use_distributed_sampler": False,
        "max_epochs": config.budget.epochs or -1,
        "logger": False,
        "enable_autolog_hparams": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }


def _own_arguments(lightning: ModuleType, config: Config) -> dict[str, Any]:
    """Returns the keys that the user has added under `trainer`, and refuses one that `Trainer` lacks."""
    given = config.trainer.model_extra or {}
    known = inspect.signature(lightning.Trainer).parameters
    for key in given:
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            remedy = f"Did you mean {near[0]}?" if near else "Leave it out."
            raise UserError(f"Trainer has no argument {key}. {remedy}")
    return given


def _refusal(config: Config, error: Exception) -> UserError:
    keys = config.trainer
    reason = " ".join(str(error).split())
    if any(word in reason.lower() for word in ("accelerator", "gpu")):
        return UserError(
            f"This machine has no {keys.accelerator}, or fewer than {keys.devices}. Set trainer.accelerator=cpu."
        )
    return UserError(f"Lightning's Trainer refused its arguments: {reason} Check the keys under trainer.")
