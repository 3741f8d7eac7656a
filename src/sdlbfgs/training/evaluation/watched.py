"""Checks that the metrics which the config and the callbacks watch are there."""

import inspect
import math
from collections.abc import Collection
from typing import Any

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import OF_HELD_OUT_STEPS, OWN_COLUMNS, Row, logged_name
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.loop.course import Course

# A hook with one of these words in its name has not run before training, so what it logs is not yet known.
_LATER_HOOKS = ("on_train_batch", "on_train_epoch", "on_test", "backward", "optimizer_step", "zero_grad", "clipping")


def check_watched_before_training(trainer: Any, course: Course, first_row: Row, logged: Logged) -> None:
    """Refuses a name that nothing will log, as far as that can be known from the first evaluation."""
    our_columns = {name for name, value in first_row.items() if not math.isnan(value) or name == "train_loss"}
    logged_names = course.evaluator.quiet.names | logged.seen_before_training

    def check(subject: str, name: str, known: set[str]) -> None:
        bare = name.removesuffix("_step").removesuffix("_epoch")
        if name not in known and bare not in logged_names and not _may_come_later(trainer, course, name):
            raise _never_logged(subject, known)

    metric = course.config.tune.metric
    if metric not in OWN_COLUMNS:
        check(f"tune.metric={metric}", metric, our_columns | set(map(logged_name, logged_names)))
    elif metric in OF_HELD_OUT_STEPS and metric.startswith("val") and "val" in course.problem.stepped_parts:
        check(f"tune.metric={metric}", metric, our_columns)
    for callback in _watchers(trainer):
        subject = f"{type(callback).__name__} watches {callback.monitor}, which"
        check(subject, callback.monitor, {*our_columns, *logged_names, "epoch"})


def check_watched_now(trainer: Any) -> None:
    """Refuses a name that a callback is about to look for in vain."""
    for callback in _watchers(trainer):
        if callback.monitor not in {*trainer.callback_metrics, "epoch"} and _looks_at_validations(callback):
            subject = f"{type(callback).__name__} watches {callback.monitor} at each evaluation, and so far that"
            raise _never_logged(subject, trainer.callback_metrics)


def check_tuned_metric(metric: str, last_row: Row) -> None:
    """Refuses a `tune.metric` that the finished run has never logged."""
    is_empty = metric in OF_HELD_OUT_STEPS and math.isnan(last_row.get(metric, math.nan))
    if is_empty or metric not in (*OWN_COLUMNS, *last_row):
        raise _never_logged(f"tune.metric={metric}", [name for name in last_row if not math.isnan(last_row[name])])


def _watchers(trainer: Any) -> list[Any]:
    """Returns the callbacks that would fail without the metric that they monitor."""
    callbacks = (*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks)
    return [each for each in callbacks if getattr(each, "monitor", None) and getattr(each, "strict", True)]


def _looks_at_validations(callback: Any) -> bool:
    """Tells whether the callback reads its metric after each validation, and not at the end of a training epoch."""
    return not any(vars(callback).get(name) for name in ("_check_on_train_epoch_end", "_save_on_train_epoch_end"))


def _may_come_later(trainer: Any, course: Course, name: str) -> bool:
    """Tells whether a name that the first evaluation did not log may yet be logged."""
    methods = own_methods(course.module)
    has_unseen_validation = "validation_step" in methods and not trainer.num_sanity_val_steps
    # A step that several stages share often puts the stage into the names that it logs.
    names_a_stage = "train" in name or ("test" in name and "test_step" in methods)
    later_hooks = [
        (owner, hook)
        for owner in (course.module, *trainer.callbacks)
        for hook in own_methods(owner)
        if any(word in hook for word in _LATER_HOOKS)
    ]
    return (
        has_unseen_validation
        or course.config.is_own  # it may not have been called yet
        or (names_a_stage and course.problem.has_own_hooks)
        or any(_may_log(owner, hook) for owner, hook in later_hooks)
    )


def _may_log(owner: Any, hook: str) -> bool:
    """Tells whether a hook's code names anything that logs, or any function or method that it might leave that to."""
    function = inspect.unwrap(getattr(type(owner), hook))
    if not inspect.isfunction(function):
        return True
    for name in function.__code__.co_names:
        method = getattr(type(owner), name, None)
        named = function.__globals__.get(name, method)
        if "log" in name or "metrics" in name or inspect.isfunction(named):
            return True
    return False


def _never_logged(subject: str, known: Collection[str]) -> UserError:
    return UserError(
        f"{subject} has no value in this run. Log it with self.log, as in validation_step, or choose from "
        f"{', '.join(sorted(known))}."
    )
