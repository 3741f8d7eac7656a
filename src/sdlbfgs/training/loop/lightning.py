"""Lightning's trainer, with all that this project does in its own way switched off."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning_fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.strategies import DDPStrategy

from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.training.config.schema import Config


def fit(problem: Problem, config: Config, callback: Callback) -> None:
    settings = config.trainer
    with _quiet():
        try:
            trainer = Trainer(
                accelerator=settings.accelerator,
                devices=settings.devices,
                num_nodes=settings.num_nodes,
                strategy=DDPStrategy(broadcast_buffers=False) if settings.devices * settings.num_nodes > 1 else "auto",
                precision=settings.precision,
                plugins=[TorchElasticEnvironment() if TorchElasticEnvironment.detect() else LightningEnvironment()],
                callbacks=[callback],
                max_epochs=-1,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
        except MisconfigurationException as error:
            raise UserError(
                f"This machine has no {settings.accelerator}, or fewer than {settings.devices}. "
                "Set trainer.accelerator=cpu."
            ) from error
        # The plan draws its own batches, so the loader only keeps Lightning's loop turning.
        trainer.fit(problem, train_dataloaders=iter(int, 1))


@contextmanager
def _quiet() -> Iterator[None]:
    for name in ("pytorch_lightning", "lightning_fabric", "lightning"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield
