"""Rewrites the command's arguments, so that Hydra takes what a user would naturally type."""

import re
from collections.abc import Iterable

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from sdlbfgs.command_line import hydra_quoted
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES

GROUP_KEYS = ("optimizer.", "schedule.", "dataset.", "model.")  # which of these exist depends on the group's choice
# The start of an override that may have a + whether or not the config has its key.
_NEEDLESS_PLUS = r"^\+(?=dataset\.val_fraction=|trainer\.)"
_BEFORE_A_SPACE = r"^\+?(?=tune\.search\.)"
_BEFORE_A_SWITCH = rf"^\+?(?=optimizer\.({'|'.join(CUSTOM_SWITCHES)})=)"
_ONE_OPTIMIZER_VALUE = r"^(optimizer\.[\w.]+)=([^,()]+|\[[^()]*\])$"  # a plain value or a list, and no sweep
_NOT_OF_A_STUDYS_NAME = ("tune.trials=", "tune.seeds=", "hydra", "wandb.", "checkpoint.", "-m", "--multirun")
_OF_THE_SWEEP = ("sweep=", "sweep.", "tune.trials=", "tune.seeds=", "tune.stage=", "tune.search")
_FREE_TEXT = (
    *("name", "resume", "data_dir", "hydra.run.dir", "hydra.sweep.dir", "wandb.notes"),
    *("dataset.path", "dataset.test_path", "dataset.label", "dataset.positive", "dataset.ignore", "dataset.keep"),
)


def key_of(override: str) -> str:
    """Returns what stands before an override's `=`, with any `+` or `~`."""
    return override.partition("=")[0]


def for_hydra(arguments: list[str]) -> list[str]:
    """Returns the command's arguments as Hydra must get them. There, `++` sets a key whether or not it exists."""
    words = _with_study_folder(arguments)
    words = [re.sub(f"{_NEEDLESS_PLUS}|{_BEFORE_A_SWITCH}|{_BEFORE_A_SPACE}", "++", word) for word in words]
    words = [_quoted_if_needed(word) for word in words]
    if any(word.startswith("resume=") for word in arguments):
        # A resumed run has its own groups, so Hydra must not look for their keys in the default groups.
        words = [f"++{word}" if word.startswith(GROUP_KEYS) else word for word in words]
    is_sweep = "-m" in words or "--multirun" in words
    if is_sweep and any(re.match(r"optimizer=.*,|sweep=", word) for word in words):
        # Nor may it look for a key in the default optimizer. It leaves a key to the jobs only if that is swept.
        words = [re.sub(_ONE_OPTIMIZER_VALUE, r"\1=choice(\2)", word) for word in words]
        words = [word.replace("=choice(null)", "=null,null") for word in words]  # `choice` takes no null
    return words


def for_one_run(overrides: Iterable[str]) -> list[str]:
    """Returns the overrides that would make a sweep's job by itself, with each key once."""
    last_by_key = {key_of(word): word for word in overrides if not word.lstrip("+").startswith(_OF_THE_SWEEP)}
    return list(last_by_key.values())


def _with_study_folder(arguments: list[str]) -> list[str]:
    """Names a study's folder after its command, so that the same command goes on in the same folder."""
    words = [word.lstrip("+") for word in arguments]
    if "sweep=study" not in words or any(word.startswith("hydra.sweep.dir=") for word in words):
        return arguments
    essential = sorted(word for word in words if not word.startswith(_NOT_OF_A_STUDYS_NAME))
    place = words.index("sweep=study")  # argparse takes only overrides that stand together
    folder = f"hydra.sweep.dir=outputs/study-{fingerprint({'command': essential})}"
    return [*arguments[:place], folder, *arguments[place:]]


def _quoted_if_needed(argument: str) -> str:
    """Quotes a name or a path that Hydra's grammar would refuse, such as `données (1).csv`."""
    key, _, value = argument.partition("=")
    if key in _FREE_TEXT:
        try:
            OverridesParser.create().parse_override(argument)
        except HydraException:
            return f"{key}={hydra_quoted(value)}"
    return argument
