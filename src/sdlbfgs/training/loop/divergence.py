"""Whether a run's objective has run away, and the words that say what happened and what to do."""

import math
import shlex

from sdlbfgs.command_line import program_words
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.training.loop.diagnostics import Diagnosis
from sdlbfgs.training.storage.job import Job

FAR = 10  # times its start, above which a positive objective has run away
LEAST_JUMP = 2  # times the longest earlier step, below which a step explains nothing
_REPLACED_BY_ADAPTIVE = ("adaptive", "lr", "delta", "damping", "estimator")


def rise_of(rows: list[Row]) -> float:
    """Returns how far the objective has ended above its start, as a multiple of that start.

    A start near zero is no measure for a loss that goes below zero, so there the fall to its lowest row serves.
    """
    objectives = [row["train_loss"] for row in rows if math.isfinite(row["train_loss"])]
    if len(objectives) < 2:
        return 0.0
    scale = max(abs(objectives[0]), objectives[0] - min(objectives))
    return (objectives[-1] - objectives[0]) / scale if scale else 0.0


def has_run_away(rows: list[Row]) -> bool:
    """Tells whether the last row is far above the first. A spike that has recovered does not count."""
    return math.isfinite(rows[-1]["train_loss"]) and rise_of(rows) > FAR - 1


def explain_rise(job: Job, rows: list[Row], diagnosis: Diagnosis, is_finite: bool) -> str:
    """Returns what became of the objective, the step that was measured to jump, and the remedy."""
    start, end = rows[0]["train_loss"], rows[-1]["train_loss"]
    outcome = (
        f"The objective rose from {start:.3g} to {end:.3g}." if is_finite else "The objective stopped being finite."
    )
    return " ".join(filter(None, (outcome, _jump(diagnosis, job.config.optimizer.get("delta")), _remedy(job))))


def _jump(known: Diagnosis, delta: float | None) -> str:
    if known.jump_factor < LEAST_JUMP:
        return ""
    step = f"step {known.jump_step:,} was {known.jump_factor:.3g} times as long as any before it."
    if not known.jump_gamma < known.gamma_before_jump / LEAST_JUMP:
        return step.capitalize()
    cause = "After a pair with s'y < 0, gamma" if known.jump_followed_negative_pair else "The scale gamma"
    floor = "delta = " if known.jump_gamma == delta else ""
    return f"{cause} fell from {known.gamma_before_jump:.3g} to {floor}{known.jump_gamma:.3g}, and {step}"


def _remedy(job: Job) -> str:
    keys = job.config.optimizer
    if keys.get("adaptive"):
        return "Try a larger batch_size."
    if "adaptive" not in keys:
        return "Try a smaller optimizer.lr or a larger batch_size." if "lr" in keys else "Try another optimizer."
    advice = "Try a smaller optimizer.lr or a larger optimizer.delta, or let the method find its own scale and step"
    if job.arguments is None:
        return f"{advice}, in a new run with optimizer.adaptive=true."
    dropped = tuple(f"optimizer.{key}=" for key in _REPLACED_BY_ADAPTIVE)
    kept = [word for word in job.arguments if not word.lstrip("+").startswith(dropped)]
    return f"{advice}:\n  {shlex.join([*program_words(), *kept, 'optimizer.adaptive=true'])}"
