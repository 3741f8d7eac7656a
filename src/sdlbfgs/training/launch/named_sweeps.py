"""Turns a named sweep into lines of overrides: for its own methods, or for those of the command."""

from collections.abc import Iterator
from typing import Annotated

from omegaconf import DictConfig
from pydantic import Field, TypeAdapter, ValidationError

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.launch.composer import Composer

Line = list[str]  # overrides, any of which may be swept
_SCALE: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(gt=0, allow_inf_nan=False)])


def lines_of(choice: Line, composer: Composer) -> Iterator[Line]:
    """Yields the overrides of each line of runs in a named sweep. `choice` is `[sweep=NAME]`, or empty."""
    sweep = composer.compose(choice).sweep if choice else None
    if not sweep or not (sweep.parts or sweep.include):
        yield choice
        return
    for name in sweep.include:
        yield from lines_of([f"sweep={name}"], composer)
    for name, words in _problems_of(sweep):
        for number, part in enumerate(sweep.parts):
            if _is_for(part, name):
                yield from ([*choice, f"sweep.part={number}", *words, *run.split()] for run in part.runs)


def takes_entrants(choice: Line, composer: Composer) -> bool:
    """Tells whether this is a named study with methods of its own, which the command's then replace."""
    sweep = composer.compose(choice).sweep if choice else None
    return bool(sweep and sweep.study and sweep.parts)


def lines_of_entrant(choice: Line, entrant: str, composer: Composer) -> Iterator[Line]:
    """Yields a line for each problem, but for those from which the sweep keeps this very optimizer."""
    sweep = composer.compose(choice).sweep
    listing = [
        part for part in sweep.parts if any(entrant in job for run in part.runs for job in composer.expand(run.split()))
    ]
    for name, words in _problems_of(sweep):
        if not listing or any(_is_for(part, name) for part in listing):
            yield [*choice, *words, entrant]


def of_problems(lines: list[Line], chosen: list[str]) -> list[Line]:
    """Returns the lines of the chosen problems, and refuses a problem that the sweep lacks."""
    known = dict.fromkeys(word for line in lines for word in line if key_of(word) == "sweep.problem")
    unknown = [word for word in chosen if word not in known]
    if unknown:
        names = ", ".join(word.partition("=")[2] for word in known)
        remedy = f"Choose from {names}." if names else "Leave it out."
        raise UserError(f"The sweep has no {unknown[0]}. {remedy}")
    return [line for line in lines if any(word in line for word in chosen)]


def with_scaled_budget(job: list[str]) -> list[str]:
    """Returns a job's overrides, with each budget among them multiplied by their `sweep.scale`."""
    given = [word for word in job if key_of(word) == "sweep.scale"]
    if not given:
        return job
    try:
        scale = _SCALE.validate_python(given[-1].partition("=")[2])
    except ValidationError as error:
        raise UserError(f"{given[-1]} is not valid: it should be a number above 0.") from error
    budgets = [word for word in job if word.startswith("budget.") and not word.endswith("=null")]
    if not budgets:
        raise UserError(
            "sweep.scale multiplies the budgets that a sweep gives, and this one has none. Set budget.passes."
        )
    return [_scaled(word, scale) if word in budgets else word for word in job]


def _scaled(budget: str, scale: float) -> str:
    key, _, value = budget.partition("=")
    try:
        limit = scale * float(value)
    except ValueError:
        return budget  # which the config's check refuses
    return f"{key}={limit:.12g}" if key in ("budget.passes", "budget.seconds") else f"{key}={max(round(limit), 1)}"


def _problems_of(sweep: DictConfig) -> Iterator[tuple[str | None, Line]]:
    """Yields each problem's name, with the overrides that all its runs get."""
    for name, problem in sweep.problems.items() or [(None, None)]:
        yield name, [*sweep.common.split(), *([f"sweep.problem={name}", *problem["with"].split()] if problem else [])]


def _is_for(part: DictConfig, problem: str | None) -> bool:
    return problem in part.get("problems", [problem])  # a part that lists no problems is for all of them
