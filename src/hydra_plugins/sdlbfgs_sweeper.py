"""Wraps Hydra's basic and Optuna sweepers, so that a sweep gets run folders and a report.

Hydra accepts sweepers only from this namespace, and imports it into every Hydra program. So the work is done in
`sdlbfgs.training.launch`, which is imported only when a sweep begins.
"""

from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.experimental.callback import Callback
from hydra.plugins.sweeper import Sweeper as AnySweeper
from omegaconf import DictConfig, read_write

_WRAPPERS = {
    "hydra._internal.core_plugins.basic_sweeper.BasicSweeper": "Sweeper",
    "hydra_plugins.hydra_optuna_sweeper.optuna_sweeper.OptunaSweeper": "Tuner",
}


class AroundKnownSweepers(Callback):
    """Replaces the basic or the Optuna sweeper by its wrapper. Any other sweeper is left as the user chose it."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        sweeper = config.hydra.sweeper
        wrapper = _WRAPPERS.get(sweeper._target_)
        if not wrapper:
            return
        with read_write(sweeper):
            sweeper._target_ = f"{__name__}.{wrapper}"
            # With a seed, the same command draws the same trials. A search kept in Optuna's storage needs new ones.
            if wrapper == "Tuner" and not sweeper.storage and dict(sweeper.sampler).get("seed", 0) is None:
                sweeper.sampler.seed = 0


class Sweeper(BasicSweeper):
    """Makes the runs that the command lists, or a study of them."""

    def sweep(self, arguments: list[str]) -> None:
        from sdlbfgs.training.launch.multirun import run_sweep

        assert self.config and self.hydra_context and self.launcher
        run_sweep(self.config, self.hydra_context.config_loader, self.launcher, [*self._parse_config(), *arguments])


class Tuner(AnySweeper):
    """Makes the runs that Optuna suggests."""

    def __init__(self, **keys: Any) -> None:
        from hydra_plugins.hydra_optuna_sweeper.optuna_sweeper import OptunaSweeper

        self._optuna = OptunaSweeper(**keys)

    def setup(self, **context: Any) -> None:
        self._optuna.setup(**context)

    def sweep(self, arguments: list[str]) -> None:
        from sdlbfgs.training.launch.optuna_search import tune

        tune(self._optuna.sweeper, arguments)
