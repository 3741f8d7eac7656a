"""Says how a run appears in W&B: its name, its group, its config and its summary."""

import os
import re
from pathlib import Path
from typing import Any

from sdlbfgs.given import short_name
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.storage.job import Job

_LONGEST_NAME = 100
_A_SETTING = re.compile(r"\+*((?:optimizer|model|schedule)\.(?!_target_|name=|search\.).*|schedule=.*|batch_size=.*)")
_NOT_IN_THE_SUMMARY = ("traceback", "command", "dataset", "evaluated_on", "best_checkpoint")


def run_name(job: Job) -> str:
    """Returns a name such as `adamw mnist seed=0 lr=0.01`. Outside a sweep, the run's own `name` stands alone."""
    config = job.config
    if config.name and not job.group:
        return config.name
    dataset = config.dataset.get("name") or short_name(str(config.dataset.get("_target_"))).rpartition(".")[2]
    settings = [
        found[1].removeprefix("optimizer.") for found in map(_A_SETTING.fullmatch, job.arguments or ()) if found
    ]
    name = " ".join([_method(job), str(dataset), f"seed={config.seed}", *settings])
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def group_of(sweep_folder: Path, sweep_name: str | None) -> str:
    """Returns the name of a sweep's group. A folder that is named after the time gets its day too."""
    is_timed = re.fullmatch(r"\d{4}-\d\d-\d\d", sweep_folder.parent.name)
    return "/".join(filter(None, (is_timed and sweep_folder.parent.name, sweep_folder.name, sweep_name)))


def identity(job: Job) -> dict[str, str]:
    """Returns the arguments of `wandb.init` by which a run is found. W&B's variables go before our defaults."""
    tune = job.config.tune
    job_type = tune.stage or ("trial" if tune.searched else "train")
    ours = {"name": run_name(job), "group": job.group, "job_type": job_type}
    variables = {"name": "WANDB_NAME", "group": "WANDB_RUN_GROUP", "job_type": "WANDB_JOB_TYPE"}
    if job.group or job.config.name:
        del variables["name"]
    return {key: value for key, value in ours.items() if value and not os.environ.get(variables.get(key, ""))}


def run_config(job: Job) -> dict[str, Any]:
    """Returns the config, with the two keys by which a report selects and groups runs."""
    values = job.config.model_dump(mode="json")
    labels = {"fingerprint": fingerprint(values), "method": _method(job)}
    del values["tune"]["searched"]  # whose values are those of their keys
    return values | labels


def beside(config: dict[str, Any], hyperparameters: dict[str, Any]) -> dict[str, Any]:
    """Returns the saved hyperparameters that the config lacks. One whose name is taken goes under `hparams`."""
    given = config["model"] | config["dataset"]
    new = {key: value for key, value in hyperparameters.items() if key not in config}
    clashing = {
        key: value
        for key, value in hyperparameters.items()
        if key in config and repr(value) not in (repr(config[key]), repr(given.get(key, ...)))
    }
    return new | ({"hparams": clashing} if clashing else {})


def summary(job: Job, result: dict[str, Any]) -> dict[str, Any]:
    """Returns how the run ended, with the figures of its answer and each drawn value that lies within a list."""
    figures = {key: value for key, value in result.items() if key not in _NOT_IN_THE_SUMMARY and value == value}
    drawn = [each for each in job.config.tune.searched if each["key"].rpartition(".")[2].isdigit()]
    return figures | {f"searched/{each['key']}": each["value"] for each in drawn}


def artifact(run_id: str, checkpoint: Path) -> Any:
    """Returns a checkpoint as Lightning's `WandbLogger` names and lays out its artifacts."""
    import wandb

    model = wandb.Artifact(f"model-{run_id}", type="model", metadata={"original_filename": checkpoint.name})
    model.add_file(str(checkpoint), name="model.ckpt")
    return model


def _method(job: Job) -> str:
    return " ".join(str(name) for name in (job.config.name, job.config.optimizer.get("name")) if name)
