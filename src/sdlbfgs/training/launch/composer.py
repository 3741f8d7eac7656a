"""Composes the configs of a sweep's jobs, and reads the files only once for each choice of groups."""

import pickle
from functools import cache

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, open_dict

from sdlbfgs.errors import UserError


class Composer:
    """Gives what Hydra's `load_sweep_config` gives, without the section `hydra`, in a small part of its time."""

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self.parse = cache(OverridesParser.create(config_loader=loader).parse_override)
        self._master = master
        self._loader = loader
        self._is_group = cache(lambda key: bool(loader.get_group_options(key)))
        self._defaults: dict[tuple[str, ...], bytes] = {}  # pickled, since that copies faster than `deepcopy`

    def compose(self, overrides: list[str]) -> DictConfig:
        choices = tuple(filter(self._chooses_files, overrides))
        if choices not in self._defaults:
            cfg = self._loader.load_sweep_config(self._master, list(choices))
            with open_dict(cfg):
                del cfg["hydra"]
            self._defaults[choices] = pickle.dumps(cfg)
        cfg = pickle.loads(self._defaults[choices])
        ConfigLoaderImpl._apply_overrides_to_config(
            [self.parse(each) for each in overrides if each not in choices], cfg
        )
        return cfg

    def expand(self, arguments: list[str]) -> list[list[str]]:
        """Returns each combination of the swept values, as Hydra's basic sweeper would."""
        overrides = list(map(self.parse, arguments))
        for each in overrides:
            if each.is_interval_sweep():
                raise UserError(f"{each.input_line} is a range to search. Add hydra/sweeper=optuna, or list values.")
        return BasicSweeper.split_arguments(overrides, None)[0]

    def _chooses_files(self, word: str) -> bool:
        override = self.parse(word)
        if override.is_hydra_override() or override.package is not None:
            return True
        return self._is_group(override.key_or_group) and not isinstance(override.value(), dict)
