"""The lines that a run prints before it trains: what its data is, and which code and keys it will not use."""

import math

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.methods.base import Method

_PART_NAMES = {"train": "training", "val": "validation", "test": "test"}


def introduction(config: Config, problem: TrainingProblem, method: Method) -> list[str]:
    """Returns the lines that a run prints before it trains."""
    dataset = problem.dataset
    lines = [dataset.description]
    if dataset.val and dataset.val.size and dataset.size:
        lines.append(f"{dataset.size:,} examples are to train on, and {dataset.val.size:,} to validate.")
    lines += [sample_note(problem), _rule_note(config)]
    if not dataset.size and (config.budget.passes or not any(config.budget.model_dump().values())):
        lines.append("The loader has no length, so each epoch counts as one pass of the budget.")
    unused = [*_unused_methods(problem), *dataset.unused, *_unused_keys(config, method)]
    if "train" in dataset.own_loaders and not dataset.loader:
        unused.append("the loader's batches (this method chooses its own)")
    if unused:
        lines.append(f"Not used: {', '.join(dict.fromkeys(unused))}.")
    clips_by_value = config.trainer.gradient_clip_val and config.trainer.gradient_clip_algorithm == "value"
    if clips_by_value and method.calls_again and not method.searches:
        lines.append("Warning: clipping by value spoils the differences of gradients. Prefer the algorithm norm.")
    return [line for line in lines if line]


def sample_note(problem: TrainingProblem) -> str | None:
    """Returns a sentence that names the parts of which evaluation sees only a sample, or None if it sees all."""
    dataset = problem.dataset
    most = dataset.evaluation_size or math.inf
    samples = [
        f"{most:,} of the {part.size:,} {_PART_NAMES[name]} examples"
        for name, part in dataset.parts.items()
        if part.size > most and name not in problem.stepped_parts
    ]
    return f"The metrics are of a fixed sample: {', '.join(samples)} (or set evaluation_size)." if samples else None


def _rule_note(config: Config) -> str | None:
    """Says by which rule one of the paper's two methods scales its steps."""
    keys = config.optimizer
    if "adaptive" not in keys or "_target_" in keys:
        return None
    if keys["adaptive"]:
        return "This run uses the adaptive rules. For the paper's rule, set optimizer.adaptive=false."
    return "This run uses the paper's rule. For the adaptive rules, set optimizer.adaptive=true."


def _unused_methods(problem: TrainingProblem) -> list[str]:
    """Returns the methods of the user's module that the run will never call."""
    if problem.is_wrapped:
        return [name for name in own_methods(problem.module.module) if name != "forward"]
    dataset = problem.dataset
    unused = {}
    if not dataset.val:
        unused["validation_step"] = "validation_step (there is no validation set)"
    if dataset.test is None:
        unused["test_step"] = "test_step (there is no test set)"
    return [unused[name] for name in own_methods(problem.module) if name in unused]


def _unused_keys(config: Config, method: Method) -> list[str]:
    """Returns the keys under `trainer` that are set, and that this method ignores."""
    if config.is_own:
        return [] if config.schedule["name"] == "constant" else ["schedule (the module has its own)"]
    keys = []
    if config.trainer.gradient_clip_val and method.searches:
        keys.append("trainer.gradient_clip_val")
    if config.trainer.accumulate_grad_batches != method.accumulates:
        keys.append("trainer.accumulate_grad_batches")
    return [f"{key} (not by this optimizer)" for key in keys]
