"""Gives the run's callbacks the one hook that Lightning lacks."""

from typing import Any

from pytorch_lightning import Callback


class RunCallback(Callback):
    """A Lightning callback of the run's own, which is also called between two steps."""

    def on_between_steps(self, trainer: Any) -> None:
        """Runs after all the hooks of the last step, and before the next batch is read.

        Only there is the state whole: `on_train_batch_end` comes before the module's own hook and the validation, and
        `on_train_batch_start` after the batch has drawn its random numbers.
        """
