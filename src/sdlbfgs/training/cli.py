"""The training command."""

import difflib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import RunFolder
from sdlbfgs.training.schema import parse_config

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"  # wheel or checkout


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and the message is ours
    try:
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_job)()
    except (UserError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_one_line(error)}")


def resolved(cfg: DictConfig) -> dict[str, Any]:
    values = cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))
    values.pop("hydra", None)
    if isinstance(values["dataset"], dict):
        values["dataset"].pop("suggested", None)  # they have reached the optimizer's keys by now
    return values


def _job(cfg: DictConfig) -> None:
    folder = RunFolder(Path(HydraConfig.get().runtime.output_dir))
    try:
        config = parse_config(resolved(cfg))
        from sdlbfgs.training.run import train  # torch and Lightning take seconds to import

        result = train(config, folder)
    except (UserError, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_one_line(error)}")  # here, since Hydra would print a line of its own first
    finally:
        with suppress(OSError):
            folder.path.rmdir()  # Hydra made it, and it is still empty if the config was refused
    print(_summary(result, folder))
    if result["status"] != "finished":
        sys.exit(1)


def _summary(result: dict[str, Any], folder: RunFolder) -> str:
    return (
        f"{result['status'].capitalize()} after {result['step']:,} steps, {result['sfo']:,} SFO calls and "
        f"{result['seconds']:.1f} s of training. {result['message']}\n"
        f"  objective              {result['train_loss']:.8g}\n"
        f"  squared gradient norm  {result['train_sng']:.3g} (train), {result['test_sng']:.3g} (test)\n"
        f"  test accuracy          {result['test_accuracy']:.2%}\n"
        f"Results are in {folder.path}"
    )


def _one_line(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value, and quote a value with symbols: \"key='a b'\"."
    if unknown := re.match(r"Could not override '([^']*)'", first_line):
        near = difflib.get_close_matches(unknown[1], _known_keys(), n=1, cutoff=0.8)
        if near == [unknown[1]]:
            return f"{unknown[1]} is not a key of the chosen {unknown[1].partition('.')[0]}. Remove it."
        return f"Unknown key {unknown[1]}. " + (f"Did you mean {near[0]}?" if near else "Run with --help for the keys.")
    if first_line.startswith("Ambiguous value"):
        return f"{first_line}. Add -m to sweep over the values, or write a list as [a,b]."
    return first_line


def _known_keys() -> set[str]:
    import yaml

    from sdlbfgs.run_folder import flatten

    keys = set()
    for file in CONFIG_DIR.rglob("*.yaml"):
        group = "" if file.parent == CONFIG_DIR else file.parent.name
        keys |= {group, *flatten(yaml.safe_load(file.read_text()), f"{group}." if group else "")}
    return keys
