"""Hydra accepts sweepers only from this namespace, and imports it into every Hydra program. So this file is a shell."""

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper


class Sweeper(BasicSweeper):
    def sweep(self, arguments: list[str]) -> None:
        from sdlbfgs.training.launch.sweep import run_sweep

        assert self.config and self.hydra_context and self.launcher
        run_sweep(self.config, self.hydra_context.config_loader, self.launcher, [*self._parse_config(), *arguments])
