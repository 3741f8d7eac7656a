"""Lets a file in --config-dir win over the built-in one of the same name, which Hydra would take in silence.

Hydra imports this into every Hydra program, so it leaves any other program's path alone.
"""

from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.search_path_plugin import SearchPathPlugin


class UsersConfigsFirst(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        from sdlbfgs.config_folder import LEADING

        if folder := LEADING.get():
            search_path.prepend("command-line", f"file://{folder}")
