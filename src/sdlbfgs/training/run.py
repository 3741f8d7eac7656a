"""One run, from its config to its finished folder."""

import math
import warnings
from contextlib import ExitStack
from typing import Any, cast

import torch

from sdlbfgs.optim.oracle import NonFiniteWarning
from sdlbfgs.report.figures import save_run_curves
from sdlbfgs.run_folder import RunFolder
from sdlbfgs.training.build import build_problem
from sdlbfgs.training.checkpoint import save_checkpoint
from sdlbfgs.training.lightning import fit
from sdlbfgs.training.monitor import Monitor
from sdlbfgs.training.plans import Diverged, Plan
from sdlbfgs.training.schema import Config


def train(config: Config, folder: RunFolder, group: str | None = None) -> dict[str, Any]:
    """Returns the contents of `result.json`."""
    torch.set_num_threads(config.threads)
    problem = build_problem(config)
    with ExitStack() as cleanup, warnings.catch_warnings():
        warnings.simplefilter("error", NonFiniteWarning)
        torch.set_flush_denormal(True)  # saturated sigmoids make denormals, which slow a step threefold
        cleanup.callback(torch.set_flush_denormal, False)
        monitor = Monitor(problem, config, folder, group, cleanup)
        try:
            fit(problem, config, monitor)
            cast(Plan, problem.steps).finish()
            status = "finished"
        except (Diverged, NonFiniteWarning):
            status = "diverged"
        monitor.record()
    row = monitor.rows[-1]
    plan = cast(Plan, problem.steps)
    message = plan.stop_reason
    if status == "diverged" or not math.isfinite(row["train_loss"]):
        status, message = "diverged", _divergence_hint(config)
    save_checkpoint(folder, {"state_dict": problem.state_dict(), "plan": plan.state_dict()})
    save_run_curves(monitor.rows, f"{config.optimizer['name']} on {problem.dataset.title}", folder.curves_file)
    result = {"status": status, **row, "dataset": problem.dataset.title, "message": message}
    folder.write_result(result)
    return result


def _divergence_hint(config: Config) -> str:
    raise_delta = ", a larger optimizer.delta" if "delta" in config.optimizer else ""
    return f"The objective stopped being finite. Try a smaller optimizer.lr{raise_delta} or a larger batch_size."
