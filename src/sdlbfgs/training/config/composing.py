"""Where the configs are, and what Hydra makes of them."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.command_line import hydra_quoted
from sdlbfgs.run_folder.configs import fingerprint, flatten
from sdlbfgs.training.config.schema import StudySize, mode_of

_PACKAGE = Path(__file__).resolve().parents[2]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"  # wheel or checkout
AUTO_L2 = 1e-4  # of conf/model/auto.yaml. In a regression it gives way to one that is chosen.
GROUP_KEYS = ("optimizer.", "schedule.", "dataset.", "model.")
CUSTOM_SWITCHES = ("create_graph", "named")  # which any custom optimizer takes, whether or not its config lists them
_ADDED_OR_SET = r"^\+(?=dataset\.val_fraction=|trainer\.)"  # a + is right for these whether or not the config has them
_SWITCH = rf"^\+?(?=optimizer\.({'|'.join(CUSTOM_SWITCHES)})=)"
_NOT_OF_A_STUDYS_NAME = ("tune.trials=", "tune.seeds=", "hydra", "wandb.", "checkpoint.", "-m", "--multirun")
_FREE_TEXT = (
    *("name", "resume", "data_dir", "hydra.run.dir", "hydra.sweep.dir", "wandb.notes"),
    *("dataset.path", "dataset.test_path", "dataset.label", "dataset.positive", "dataset.ignore", "dataset.keep"),
)


def resolved(cfg: DictConfig) -> dict[str, Any]:
    """One run's config, as plain values."""
    own = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
    values = cast(dict[str, Any], OmegaConf.to_container(own, resolve=True))
    # The other suggestions have reached their keys by now. A budget stands only where the user gave none.
    for section in ("model", "dataset"):
        is_ours = section == "dataset" or "_target_" not in values[section]
        budget = (values[section].pop("suggested", None) or {}).get("budget") if is_ours else None
        if budget and not any(limit is not None for limit in values["budget"].values()):
            values["budget"] |= budget
    # The default is an interpolation, so that the same number from the user can be told from it.
    if values["model"].get("name") == "auto" and "_target_" not in values["model"]:
        is_given = values["model"].get("l2") == AUTO_L2 and not OmegaConf.is_interpolation(cfg.model, "l2")
        values["model"] |= {"choose": False} if is_given and "choose" not in values["model"] else {}
    if values["optimizer"].get("adaptive") is True and "_target_" not in values["optimizer"]:
        _put_adaptive_defaults(cfg, values)
    del values["resume"]
    _remove_what_is_not_of_the_run(values)
    if isinstance(target := values["optimizer"].get("_target_"), str):
        values["optimizer"]["name"] = str(values["optimizer"].get("name") or target.rpartition(".")[2])
    make_paths_absolute(values)
    _fill_in_modes(values)
    sweep = values["sweep"]
    part = None if sweep["part"] is None else sweep["parts"][sweep["part"]].get("title")
    part = sweep["problems"][sweep["problem"]]["title"] if sweep["problem"] in sweep["problems"] else part
    values["sweep"] = {"name": sweep["name"], "title": sweep["title"], "part": part}
    return values


def search_space(cfg: DictConfig) -> dict[str, Any] | None:
    """Returns the optimizer's search space. Anything but a mapping under that key is a keyword of the user's class."""
    space = cfg.optimizer.get("search")
    return cast(dict[str, Any], OmegaConf.to_container(space, resolve=True)) if isinstance(space, DictConfig) else None


def _remove_what_is_not_of_the_run(values: dict[str, Any]) -> None:
    """Removes the plan of a study, and the switches of a custom optimizer that were left unset."""
    optimizer = values["optimizer"]
    if isinstance(optimizer.get("search"), dict):
        del optimizer["search"]
    for key in StudySize.model_fields:
        values["tune"].pop(key, None)
    for key in CUSTOM_SWITCHES:
        if optimizer.get(key) is None:
            optimizer.pop(key, None)


def _fill_in_modes(values: dict[str, Any]) -> None:
    """Gives a callback whose `mode` is null the direction of the metric that it watches."""
    tune = values["tune"]
    for name, section in values["callbacks"].items():
        if isinstance(section, dict) and section.get("monitor") and section.get("mode", "") is None:
            is_tuned = section["monitor"] == tune["metric"]
            given, key = (tune["mode"], "tune.mode") if is_tuned else (None, f"callbacks.{name}.mode")
            section["mode"] = mode_of(section["monitor"], given, key)


def _put_adaptive_defaults(cfg: DictConfig, values: dict[str, Any]) -> None:
    """Replaces the defaults that suit only the paper's rule. The adaptive step size starts small, and decays itself."""
    for section, key, default in (("optimizer", "lr", 0.1), ("schedule", "beta", 0.0)):
        if key in values[section] and OmegaConf.is_interpolation(cfg[section], key):
            values[section][key] = default


def config_dirs(hydra: Any) -> list[str]:
    """Those of --config-dir, from Hydra's own config."""
    return [source.path for source in hydra.runtime.config_sources if source.provider == "command-line"]


def with_code_dirs(code_dirs: Iterable[str], hydra: Any) -> list[str]:
    """Returns all the folders in which a `_target_` is looked for."""
    return [str(Path(path).absolute()) for path in (*code_dirs, *config_dirs(hydra), ".")]


def config_dir_words(hydra: Any) -> list[str]:
    """Returns the words by which another command would find the same configs."""
    return [word for folder in config_dirs(hydra) for word in ("--config-dir", folder)]


def make_paths_absolute(values: dict[str, Any]) -> None:
    """A run may be resumed from another working folder."""
    paths = [(values, "data_dir")]
    if values["dataset"].get("name") in ("file", "text"):
        paths += [(values["dataset"], "path"), (values["dataset"], "test_path")]
    for section, key in paths:
        if section.get(key) is not None:
            section[key] = str(Path(str(section[key])).expanduser().absolute())


def for_hydra(arguments: list[str]) -> list[str]:
    """A resumed run has its own groups, so Hydra must not hold their keys against the default groups."""
    resumes = any(argument.startswith("resume=") for argument in arguments)
    arguments = [re.sub(f"{_ADDED_OR_SET}|{_SWITCH}", "++", each) for each in _with_study_folder(arguments)]
    words = ["++" * (resumes and word.startswith(GROUP_KEYS)) + word for word in map(_quoted_if_needed, arguments)]
    # The same goes for a sweep over optimizers, and Hydra leaves a key to the jobs only if it is swept too.
    if {"-m", "--multirun"} & set(words) and any(re.match(r"optimizer=.*,|sweep=", word) for word in words):
        return [re.sub(r"^(optimizer\.[\w.]+)=([^,()]+|\[[^()]*\])$", r"\1=choice(\2)", word) for word in words]
    return words


def _with_study_folder(arguments: list[str]) -> list[str]:
    """Names a study's folder after its command, so that the same command goes on in the same folder."""
    words = [word.lstrip("+") for word in arguments]
    if "sweep=study" not in words or any(word.startswith("hydra.sweep.dir=") for word in words):
        return arguments
    essential = sorted(word for word in words if not word.startswith(_NOT_OF_A_STUDYS_NAME))
    place = words.index("sweep=study")  # argparse takes only overrides that stand together
    folder = f"hydra.sweep.dir=outputs/study-{fingerprint({'command': essential})}"
    return [*arguments[:place], folder, *arguments[place:]]


def for_one_run(overrides: Iterable[str]) -> list[str]:
    """Returns the overrides that would make a sweep's job by itself, with each key once."""
    of_the_sweep = ("sweep=", "sweep.", "tune.trials=", "tune.seeds=", "tune.stage=", "tune.searched=")
    own = [word for word in overrides if not word.lstrip("+").startswith(of_the_sweep)]
    return list({word.partition("=")[0]: word for word in own}.values())


def given_values(cfg: DictConfig, overrides: Iterable[str]) -> dict[str, Any]:
    """The values of the keys on the command line, under dotted names. A group stands for its `name`."""
    flat = flatten(resolved(cfg))
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    keys += [name for name in flat if name.startswith(("callbacks.", "loggers.")) and name.partition(".")[0] in keys]
    return {name: flat[name] for key in keys for name in (key, f"{key}.name") if name in flat}


def _quoted_if_needed(argument: str) -> str:
    """Hydra's grammar refuses many ordinary names, such as `données (1).csv`, unless they are quoted."""
    key, _, value = argument.partition("=")
    if key in _FREE_TEXT:
        try:
            OverridesParser.create().parse_override(argument)
        except HydraException:
            return f"{key}={hydra_quoted(value)}"
    return argument


def unknown_key(error: Exception) -> str | None:
    match = re.match(r"Could not override '([^']*)'", str(error))
    return match[1] if match else None
