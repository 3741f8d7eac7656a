"""The types and ranges of the config. Each optimizer, schedule, dataset and model states its own in its signature."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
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
from sdlbfgs.run_folder import COLUMNS, OPTIONAL_COLUMNS

DEFAULT_PASSES = 30
STRICT = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, protected_namespaces=())


class Section(BaseModel):
    model_config = STRICT


class Budget(Section):
    sfo: PositiveInt | None
    passes: PositiveFloat | None
    steps: PositiveInt | None
    seconds: PositiveFloat | None = None

    def max_sfo(self, train_size: int) -> int | None:
        passes = self.passes or (None if self.sfo or self.steps or self.seconds else DEFAULT_PASSES)
        by_passes = None if passes is None else int(round(passes * train_size, 6))
        return min((limit for limit in (self.sfo, by_passes) if limit is not None), default=None)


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

    @model_validator(mode="after")
    def _check_project(self) -> "Wandb":
        refused = [character for character in "/\\#?%:" if character in self.project]
        if self.mode != "disabled" and (refused or len(self.project) > 128):
            fault = f"has the character '{refused[0]}'" if refused else "is over 128 characters long"
            team = " A team goes in wandb.entity." * ("/" in refused)
            raise UserError(f"wandb.project={self.project} {fault}, which W&B refuses. Choose another name.{team}")
        return self


class Trainer(Section):
    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(gt=0, le=256)]
    num_nodes: PositiveInt
    precision: Literal["32-true", "64-true", "bf16-mixed", 32, 64]

    @property
    def double(self) -> bool:
        return self.precision in ("64-true", 64)


class Checkpointing(Section):
    seconds: NonNegativeFloat


class Tune(Section):
    metric: Annotated[str, BeforeValidator(lambda name: parse_metric(name))] = "train_loss"


class Config(Section):
    name: str | None
    optimizer: dict[str, Any]
    schedule: dict[str, Any]
    dataset: dict[str, Any]
    model: dict[str, Any]
    batch_size: PositiveInt
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    budget: Budget
    warm_start: WarmStart
    output: Output
    evaluations: Annotated[int, Field(gt=0, le=10_000)]
    evaluation_size: PositiveInt | None = None
    checkpoint: Checkpointing
    data_dir: str | None
    code_dirs: list[str]
    threads: Annotated[int, Field(gt=0, le=1024)]
    trainer: Trainer
    wandb: Wandb
    tune: Tune = Tune()
    sweep: SweepTitles


def parse_config(values: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise UserError(explain(error)) from error


def parse_metric(name: Any) -> str:
    if name not in (columns := COLUMNS + OPTIONAL_COLUMNS):
        raise UserError(f"tune.metric={name} is not a column of metrics.csv. Choose from {', '.join(columns)}.")
    return name


def explain(error: ValidationError, prefix: str = "") -> str:
    """The first fault, in one line."""
    fault = error.errors()[0]
    # A location also names list positions and the members of a union.
    key = prefix + ".".join(part for part in fault["loc"] if isinstance(part, str) and part.isidentifier())
    if fault["type"] == "extra_forbidden":
        return f"Unknown key {key}. Run with --help for the keys."
    if fault["type"] == "missing" or fault["input"] is None:
        return f"{key} needs a value. Add {key}=... to the command."
    return f"{key}={fault['input']} is not valid: {fault['msg'].replace('Input', 'it', 1)}."
