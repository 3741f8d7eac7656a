"""Declares the config's types and ranges. An optimizer, schedule, dataset or model has its own in its signature."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import MAXIMIZED, OWN_COLUMNS

DEFAULT_PASSES = 30
STRICT = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, protected_namespaces=())
# The arguments of `Trainer` that a run sets for itself, and what to do instead.
RIVAL_ARGUMENTS = {
    **dict.fromkeys(("max_epochs", "min_epochs"), "Set budget.epochs."),
    **dict.fromkeys(("max_steps", "min_steps", "limit_train_batches", "fast_dev_run"), "Set budget.steps."),
    "max_time": "Set budget.seconds.",
    **dict.fromkeys(("val_check_interval", "check_val_every_n_epoch"), "Set evaluations."),
    **dict.fromkeys(("strategy", "use_distributed_sampler"), "Set trainer.devices and trainer.num_nodes."),
    **dict.fromkeys(("logger", "enable_autolog_hparams"), "Set wandb.mode, or add +loggers.NAME._target_."),
    **dict.fromkeys(("overfit_batches", "reload_dataloaders_every_n_epochs"), "Give the examples by dataset."),
    "enable_checkpointing": "Set checkpoint.seconds, or add callbacks=best_checkpoint.",
    "callbacks": "Add +callbacks.NAME._target_.",
    "default_root_dir": "Set hydra.run.dir.",
    "plugins": "Set trainer.precision.",
    "barebones": "Set evaluations=1 and wandb.mode=disabled.",
}
# Those of them that a run leaves to Lightning where it validates by the epoch, and under `optimizer=own`.
WHEN_TO_VALIDATE = ("val_check_interval", "check_val_every_n_epoch")
_OF_OWN_RECIPE = (
    *("min_epochs", "min_steps", "overfit_batches"),
    *("reload_dataloaders_every_n_epochs", "use_distributed_sampler"),
)
_CHOOSE_THEIR_BATCHES = ("lbfgs", "ssbroyden", "levenberg_marquardt", "sdlbfgs_auto")


class Section(BaseModel):
    """A section of the config refuses unknown keys, and numbers that are not finite."""

    model_config = STRICT


class Budget(Section):
    sfo: PositiveInt | None
    passes: PositiveFloat | None
    steps: PositiveInt | None
    seconds: PositiveFloat | None = None
    epochs: PositiveInt | None = None

    def max_sfo(self, train_size: int) -> int | None:
        """Returns the tighter of the limits in SFO calls and in passes, or None if there is neither."""
        passes = self._passes() if train_size else None
        limits = [] if self.sfo is None else [self.sfo]
        if passes is not None:
            limits.append(int(round(passes * train_size, 6)))  # rounded first, or 0.29 * 100 would give 28
        return min(limits, default=None)

    def max_epochs(self, train_size: int) -> int | None:
        """Returns the limit on epochs. Where the size of a pass is not known, a pass is taken to be an epoch."""
        passes = None if train_size else self._passes()
        return min(filter(None, (self.epochs, math.ceil(passes or 0))), default=None)

    def _passes(self) -> float | None:
        return self.passes if any(self.model_dump().values()) else DEFAULT_PASSES


class WarmStart(Section):
    steps: NonNegativeInt | Literal["T"]
    lr: PositiveFloat
    batch_size: PositiveInt


class Output(Section):
    iterate: Literal["last", "uniform", "p_r"]
    step_limit: PositiveFloat | None


class SweepTitles(Section):
    name: str | None
    title: str | None
    part: str | None


class Wandb(Section):
    mode: Literal["offline", "online", "disabled"]
    project: str
    entity: str | None
    tags: list[Annotated[str, Field(min_length=1, max_length=64)]] = []
    notes: str | None = None
    log_model: bool = False
    finish_seconds: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_project(self) -> "Wandb":
        refused = [character for character in "/\\#?%:" if character in self.project]
        if self.mode != "disabled" and (refused or len(self.project) > 128):
            fault = f"has the character '{refused[0]}'" if refused else "is over 128 characters long"
            team = " A team goes in wandb.entity." if "/" in refused else ""
            raise UserError(f"wandb.project={self.project} {fault}, which W&B refuses. Choose another name.{team}")
        return self


class Trainer(Section):
    """Holds the arguments of Lightning's `Trainer`. Any that the user adds are passed on."""

    model_config = STRICT | ConfigDict(extra="allow")

    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(gt=0, le=256)]
    num_nodes: PositiveInt
    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed", 32, 64]
    gradient_clip_val: NonNegativeFloat | None = None
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    accumulate_grad_batches: PositiveInt = 1
    capture: bool | Literal["auto"] = "auto"

    def extra(self, key: str, default: Any = None) -> Any:
        """Returns an argument that the user has added."""
        return (self.model_extra or {}).get(key, default)

    @property
    def double(self) -> bool:
        return self.precision in ("64-true", 64)


class Checkpointing(Section):
    seconds: NonNegativeFloat


class Tune(Section):
    metric: str = "train_loss"
    mode: Literal["min", "max"] | None = None
    stage: Literal["trial", "ranked"] | None = None  # the run's part in a study
    searched: list[dict[str, Any]] = []  # each key that the study has drawn for it, with its range and its value

    @model_validator(mode="after")
    def _check_mode(self) -> "Tune":
        mode_of(self.metric, self.mode)
        return self


class StudySize(Section):
    """Holds the keys of `tune` that size a study, and that no single run keeps."""

    trials: Annotated[int, Field(gt=0, le=10_000)]
    seeds: Annotated[int, Field(gt=0, le=1000)]


class Config(Section):
    """Holds one run's checked config. The sections that are plain dicts are checked when they are built."""

    name: str | None
    optimizer: dict[str, Any]
    schedule: dict[str, Any]
    dataset: dict[str, Any]
    model: dict[str, Any]
    batch_size: PositiveInt | None  # None leaves it to the user's own data
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    split_seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    budget: Budget
    warm_start: WarmStart
    output: Output
    evaluations: Annotated[int, Field(gt=0, le=10_000)] | Literal["epoch"]
    evaluation_size: PositiveInt | None = None
    checkpoint: Checkpointing
    data_dir: str | None
    code_dirs: list[str]
    threads: Annotated[int, Field(gt=0, le=1024)]
    trainer: Trainer
    callbacks: dict[str, dict[str, Any] | None] = {}
    loggers: dict[str, dict[str, Any] | None] = {}
    wandb: Wandb
    tune: Tune = Field(default_factory=Tune)
    sweep: SweepTitles

    @property
    def is_own(self) -> bool:
        """Whether Lightning steps the module's own optimizers."""
        return self.optimizer.get("name") == "own" and "_target_" not in self.optimizer

    @property
    def is_on_text(self) -> bool:
        """Whether the examples are the windows of a built-in text dataset."""
        return self.dataset.get("name") in ("text", "source") and "_target_" not in self.dataset

    @property
    def is_as_stock(self) -> bool:
        """Whether Lightning also validates as a stock trainer does, so that the run equals one."""
        return self.is_own and self.evaluations == "epoch"

    @property
    def keeps_best(self) -> bool:
        """Whether the run's answer is its best evaluation."""
        return bool(self.callbacks.get("best_checkpoint"))

    @property
    def has_own_batches(self) -> bool:
        """Whether the method chooses its examples by their numbers, and takes no batch from a loader."""
        is_custom = "_target_" in self.optimizer
        return (
            bool(self.optimizer.get("full_batch")) if is_custom else self.optimizer.get("name") in _CHOOSE_THEIR_BATCHES
        )

    @model_validator(mode="after")
    def _refuse_rivals(self) -> "Config":
        allowed = ["limit_train_batches"] if "_target_" in self.dataset else []
        allowed += WHEN_TO_VALIDATE if self.evaluations == "epoch" else ()
        allowed += _OF_OWN_RECIPE if self.is_as_stock else ()
        for key in self.trainer.model_extra or ():
            if key in RIVAL_ARGUMENTS and key not in allowed:
                raise UserError(refusal_of_rival(key))
        if self.is_own and (self.warm_start.steps or self.output.iterate != "last"):
            raise UserError("optimizer=own runs the module's recipe as it is. Leave out warm_start and output.iterate.")
        return self


def parse_config(values: Mapping[str, Any]) -> Config:
    """Returns the checked config, or raises a `UserError` on its first fault."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise UserError(explain(error)) from error


def refusal_of_rival(argument: str) -> str:
    """Returns the message that refuses one of the `RIVAL_ARGUMENTS`."""
    return f"trainer.{argument} would fight the framework, which sets that itself. {RIVAL_ARGUMENTS[argument]}"


def mode_of(metric: Any, given: Any, key: str = "tune.mode") -> str:
    """Returns "min" or "max", whichever is better for the metric.

    Our columns have their own direction. A logged metric needs `given`, which is the value of the config's `key`.
    """
    if metric in OWN_COLUMNS:
        own = "max" if metric in MAXIMIZED else "min"
        if given not in (None, own):
            raise UserError(f"{key}={given} contradicts {metric}, whose direction is {own}. Leave it out.")
        return own
    if given not in ("min", "max"):
        subject = f"tune.metric={metric}" if key == "tune.mode" else metric
        raise UserError(
            f"{subject} is not a column of metrics.csv. Choose from {', '.join(OWN_COLUMNS)}. "
            f"If your module logs it, add {key}=min or {key}=max."
        )
    return given


def explain(error: ValidationError, prefix: str = "") -> str:
    """Returns the first fault, in one line."""
    fault = error.errors()[0]
    # A location also names list positions and the members of a union.
    key = prefix + ".".join(part for part in fault["loc"] if isinstance(part, str) and part.isidentifier())
    if fault["type"] == "extra_forbidden":
        return f"Unknown key {key}. Run with --help for the keys."
    if fault["type"] == "missing" or fault["input"] is None:
        return f"{key} needs a value. Add {key}=... to the command."
    return f"{key}={fault['input']} is not valid: {fault['msg'].replace('Input', 'it', 1)}."
