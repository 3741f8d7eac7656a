"""Tells whether a run's objective has run away, and says what happened and what to do."""

import math
import shlex

from sdlbfgs.command_line import program_words
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.training.loop.diagnostics import Diagnosis
from sdlbfgs.training.storage.job import Job

FAR = 10  # a positive objective has run away if it ends above this multiple of its start
LEAST_JUMP = 2  # a step explains a rise only if it was this many times as long as any before it
_REPLACED_BY_ADAPTIVE = ("adaptive", "lr", "delta", "damping", "estimator")


def rise_of(rows: list[Row]) -> float:
    """Returns how far the objective has ended above its start, as a multiple of that start.

    A loss that goes below zero may start near zero. So the unit is its fall to the lowest row, if that is greater.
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
    if is_finite:
        outcome = f"The objective rose from {rows[0]['train_loss']:.3g} to {rows[-1]['train_loss']:.3g}."
    else:
        outcome = "The objective stopped being finite."
    jump = _jump(diagnosis, job.config.optimizer.get("delta"))
    return " ".join(sentence for sentence in (outcome, jump, _remedy(job)) if sentence)


def _jump(diagnosis: Diagnosis, delta: float | None) -> str:
    """Returns a sentence on the step that outgrew the earlier ones, or nothing if none did by much."""
    if diagnosis.jump_factor < LEAST_JUMP:
        return ""
    step = f"step {diagnosis.jump_step:,} was {diagnosis.jump_factor:.3g} times as long as any before it."
    has_gamma_fallen = diagnosis.jump_gamma < diagnosis.gamma_before_jump / LEAST_JUMP
    if not has_gamma_fallen:
        return step.capitalize()
    cause = "After a pair with s'y < 0, gamma" if diagnosis.jump_followed_negative_pair else "The scale gamma"
    floor = "delta = " if diagnosis.jump_gamma == delta else ""
    return f"{cause} fell from {diagnosis.gamma_before_jump:.3g} to {floor}{diagnosis.jump_gamma:.3g}, and {step}"


def _remedy(job: Job) -> str:
    """Returns what to try next. For the paper's methods, that includes the same command with `adaptive=true`."""
    keys = job.config.optimizer
    if job.config.is_own:
        return "Try a smaller learning rate in configure_optimizers."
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
