"""Finds the config files, and turns what Hydra composes from them into the plain values of one run."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.training.config.schema import WHEN_TO_VALIDATE, StudySize, mode_of

_PACKAGE = Path(__file__).resolve().parents[2]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"  # wheel or checkout
AUTO_L2 = 1e-4  # the default in conf/model/auto.yaml, which a regression replaces by one that it chooses
BATCH_SIZE = 100  # the default in conf/config.yaml
# The paper's own problems, as the built-in model of each dataset. `model=auto` gives that model too.
PAPERS_MODELS = {"synthetic": "svm", "reuters": "svm", "rcv1": "svm", "mnist": "mlp"}
CUSTOM_SWITCHES = ("create_graph", "named")  # any custom optimizer takes these, whether or not its config lists them
_WANDB_DEFAULTS = {"mode": "offline", "project": "sdlbfgs", "entity": None}  # where the variable WANDB_KEY is empty


def resolved(cfg: DictConfig, hydra: Any = None) -> dict[str, Any]:
    """Returns one run's config as plain values, with the defaults that depend on other keys filled in.

    `hydra` is Hydra's own config, which says where the command looks for the user's code.
    """
    without_hydra = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"]) if "hydra" in cfg else cfg
    values = cast(dict[str, Any], OmegaConf.to_container(without_hydra, resolve=True))
    has_target = any("_target_" in values[section] for section in ("model", "dataset", "optimizer"))
    if hydra and (has_target or values["callbacks"] or values["loggers"]):
        values["code_dirs"] = [str(Path(path).absolute()) for path in (*values["code_dirs"], *_config_dirs(hydra), ".")]
    _take_suggested_budget(values)
    _keep_given_l2(cfg, values)
    _choose_rule(cfg, values)
    _put_adaptive_defaults(cfg, values)
    _leave_to_own_code(cfg, values)
    _remove_what_is_not_of_the_run(values)
    _name_custom_optimizer(values["optimizer"])
    make_paths_absolute(values)
    _fill_in_modes(values)
    _read_wandb_variables(values["wandb"])
    values["sweep"] = _sweep_titles(values["sweep"])
    return values


def search_space(section: DictConfig) -> dict[str, Any] | None:
    """Returns a section's search space. Anything but a mapping under that key is a keyword of the user's class."""
    space = section.get("search")
    return cast(dict[str, Any], OmegaConf.to_container(space, resolve=True)) if isinstance(space, DictConfig) else None


def _take_suggested_budget(values: dict[str, Any]) -> None:
    """Removes the model's and the dataset's suggestions, and takes their budget if the user gave none.

    The other suggestions have already reached their keys, by interpolation.
    """
    for section in ("model", "dataset"):
        if section == "model" and "_target_" in values["model"]:
            continue  # there, `suggested` would be a keyword of the user's class
        suggested = values[section].pop("suggested", None) or {}
        if suggested.get("budget") and all(limit is None for limit in values["budget"].values()):
            values["budget"] |= suggested["budget"]


def _keep_given_l2(cfg: DictConfig, values: dict[str, Any]) -> None:
    """Stops `model=auto` from choosing its `l2` if the user gave the very number that is the default.

    The default is an interpolation, which is how the two are told apart.
    """
    model = values["model"]
    is_auto = model.get("name") == "auto" and "_target_" not in model
    if is_auto and model.get("l2") == AUTO_L2 and not OmegaConf.is_interpolation(cfg.model, "l2"):
        model.setdefault("choose", False)


def _name_custom_optimizer(optimizer: dict[str, Any]) -> None:
    """Names a custom optimizer after its class, unless it has a name."""
    target = optimizer.get("_target_")
    if isinstance(target, str):
        optimizer["name"] = str(optimizer.get("name") or target.rpartition(".")[2])


def _sweep_titles(sweep: dict[str, Any]) -> dict[str, Any]:
    """Returns what a run keeps of its sweep: the name, the title, and the title of the run's problem or part."""
    part_title = None
    if sweep["part"] is not None:
        part_title = sweep["parts"][sweep["part"]].get("title")
    if sweep["problem"] in sweep["problems"]:
        part_title = sweep["problems"][sweep["problem"]]["title"]
    return {"name": sweep["name"], "title": sweep["title"], "part": part_title}


def _remove_what_is_not_of_the_run(values: dict[str, Any]) -> None:
    """Removes `resume`, the plan of a study, and the switches of a custom optimizer that were left unset."""
    del values["resume"]
    optimizer = values["optimizer"]
    if isinstance(optimizer.get("search"), dict):
        del optimizer["search"]
    for key in (*StudySize.model_fields, "search"):
        values["tune"].pop(key, None)
    for key in CUSTOM_SWITCHES:
        if optimizer.get(key) is None:
            optimizer.pop(key, None)


def _fill_in_modes(values: dict[str, Any]) -> None:
    """Gives a callback whose `mode` is null the direction of the metric that it watches."""
    tune = values["tune"]
    for name, section in values["callbacks"].items():
        if isinstance(section, dict) and section.get("monitor") and section.get("mode", "") is None:
            if section["monitor"] == tune["metric"]:
                section["mode"] = mode_of(section["monitor"], tune["mode"])
            else:
                section["mode"] = mode_of(section["monitor"], None, f"callbacks.{name}.mode")


def _read_wandb_variables(keys: dict[str, Any]) -> None:
    """Takes an empty variable for one that is not set, and W&B's other names for its modes."""
    for key, default in _WANDB_DEFAULTS.items():
        if keys[key] == "":
            keys[key] = default
    keys["mode"] = {"dryrun": "offline", "run": "online"}.get(str(keys["mode"]), keys["mode"])


def _choose_rule(cfg: DictConfig, values: dict[str, Any]) -> None:
    """Settles an `optimizer.adaptive` that is null. The paper's rule stays on its problems, and with its options."""
    optimizer = values["optimizer"]
    if optimizer.get("adaptive", False) is not None or "_target_" in optimizer:
        return
    model = values["model"]
    papers_model = None if "_target_" in values["dataset"] else PAPERS_MODELS.get(values["dataset"].get("name"))
    is_papers_problem = papers_model and "_target_" not in model and model.get("name") in (papers_model, "auto")
    has_usual_options = optimizer.get("damping") == "initial" and optimizer.get("estimator", "svrg") == "svrg"
    may_adapt = has_usual_options and OmegaConf.is_interpolation(cfg.optimizer, "delta")
    optimizer["adaptive"] = may_adapt and bool(optimizer.get("initial_matrix") or not is_papers_problem)


def _put_adaptive_defaults(cfg: DictConfig, values: dict[str, Any]) -> None:
    """Replaces the defaults that suit only the paper's rule, if `optimizer.adaptive` is set.

    The adaptive step size starts small, and decays by itself. A value that is still an interpolation is a default.
    """
    if values["optimizer"].get("adaptive") is not True or "_target_" in values["optimizer"]:
        return
    for section, key, default in (("optimizer", "lr", 0.1), ("schedule", "beta", 0.0)):
        if key in values[section] and OmegaConf.is_interpolation(cfg[section], key):
            values[section][key] = default


def _leave_to_own_code(cfg: DictConfig, values: dict[str, Any]) -> None:
    """Leaves the batch size to the user's data, and the validations to their recipe, unless the command gives them."""
    if "_target_" in values["dataset"] and OmegaConf.is_interpolation(cfg, "batch_size"):
        values["batch_size"] = None
    is_own = values["optimizer"].get("name") == "own"
    if OmegaConf.is_interpolation(cfg, "evaluations") and (is_own or values["trainer"].keys() & WHEN_TO_VALIDATE):
        values["evaluations"] = "epoch"


def usual_batch_size(model: dict[str, Any]) -> int:
    """Returns the batch size for the user's data if neither the command nor a loader has one."""
    file = CONFIG_DIR / "model" / f"{model.get('name')}.yaml"
    suggested = OmegaConf.select(OmegaConf.load(file), "suggested.batch_size") if file.is_file() else None
    return suggested or BATCH_SIZE


def _config_dirs(hydra: Any) -> list[str]:
    """Returns the folders that --config-dir names. `hydra` is Hydra's own config."""
    sources = hydra.runtime.config_sources
    return list(dict.fromkeys(source.path for source in sources if source.provider == "command-line"))


def config_dir_words(hydra: Any) -> list[str]:
    """Returns the words by which another command would find the same configs."""
    return [word for folder in _config_dirs(hydra) for word in ("--config-dir", folder)]


def make_paths_absolute(values: dict[str, Any]) -> None:
    """Makes the paths of the data absolute, since a run may be resumed from another working folder."""
    paths = [(values, "data_dir")]
    if values["dataset"].get("name") in ("file", "text"):
        paths += [(values["dataset"], "path"), (values["dataset"], "test_path")]
    for section, key in paths:
        if section.get(key) is not None:
            section[key] = str(Path(str(section[key])).expanduser().absolute())


def given_values(values: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """Returns the values of the keys on the command line or in W&B's variables, under dotted names.

    A group stands for its `name`, except that `callbacks` and `loggers` stand for all their keys.
    """
    flat = flatten(values)
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    keys += [f"wandb.{key}" for key in _WANDB_DEFAULTS if os.environ.get(f"WANDB_{key.upper()}")]
    whole_groups = tuple(f"{group}." for group in ("callbacks", "loggers") if group in keys)
    keys += [name for name in flat if name.startswith(whole_groups)]
    return {name: flat[name] for key in keys for name in (key, f"{key}.name") if name in flat}
