"""What happens between stretches of training: evaluation, checkpoints, and the decision to stop."""

import copy
import math
import time
from contextlib import ExitStack
from typing import Any, cast

import torch
from pytorch_lightning import Callback

from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.models.calibration import fit_slope
from sdlbfgs.lightning.svm import SigmoidSvm
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.run_folder import Row
from sdlbfgs.training.loop.build import describe_data
from sdlbfgs.training.loop.evaluation import evaluate
from sdlbfgs.training.loop.signals import StopRequest
from sdlbfgs.training.methods.plans import Diverged, Plan
from sdlbfgs.training.storage.checkpoint import Checkpoint, save_checkpoint
from sdlbfgs.training.storage.code_version import code_version
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.writer import Writer

STRETCH_SECONDS = 0.1


def too_small_budget(problem: Problem) -> UserError:
    meter, size = problem.meter, problem.dataset.size
    enough = meter.wanted + cast(Plan, problem.steps).search_passes * size
    return UserError(
        f"The budget of {meter.max_sfo:,} SFO calls cannot pay for one step, which takes at least {meter.wanted:,}. "
        f"Set budget.sfo={enough} or budget.passes={math.ceil(enough / size)}, or more."
    )


class Monitor(Callback):
    """All ranks run all of it, and only the first has a `writer`."""

    def __init__(self, problem: Problem, job: Job, checkpoint: Checkpoint | None, cleanup: ExitStack) -> None:
        self.rows: list[Row] = []
        self.writer: Writer | None = None
        self.interrupted, self.code_version = False, code_version(job.config)
        self._problem, self._job, self._cleanup = problem, job, cleanup
        self._to_restore, self._data = checkpoint, describe_data(problem)
        self._stop = cleanup.enter_context(StopRequest(job.requeue_signal))

    @property
    def plan(self) -> Plan:
        return cast(Plan, self._problem.steps)

    def on_train_start(self, *_: Any) -> None:
        problem, job = self._problem, self._job
        self._stop.listen()  # again, since Lightning has put in a handler that exits with 0 and saves nothing
        if problem.ranks.rank:
            torch.manual_seed(job.config.seed + problem.ranks.rank)  # for dropout
        if self._to_restore:
            self._restore(self._to_restore)
            self._to_restore = None
        elif not problem.meter.affords(self.plan.next_cost()):
            raise too_small_budget(problem)
        if not problem.ranks.rank:
            self.writer = Writer(job, problem, self.rows, self._cleanup)
        if self.rows:
            self._schedule_next_row()
        else:
            self.record()
            if self._data["lazy"] and not math.isfinite(self.rows[0]["train_loss"]):
                raise UserError("The objective is not finite at the start. Check the data for NaN, and the loss.")
        self._saved_at = time.monotonic()

    def on_train_batch_start(self, *_: Any) -> None:
        self._stretch_began = time.monotonic()

    def on_train_batch_end(self, *_: Any) -> None:
        problem, now = self._problem, time.monotonic()
        if problem.trainer.should_stop:
            return
        # Clocks and signals differ between ranks, so what one rank sees counts for all.
        period = self._job.config.checkpoint.seconds
        seen = [
            now - self._stretch_began > min(STRETCH_SECONDS, period),
            now - self._saved_at >= period or self._stop.wants_checkpoint,
            self._stop.made,
        ]
        slow, save, stop = problem.ranks.add_up(torch.tensor(seen, dtype=torch.int32, device=problem.device)).tolist()
        if slow:
            problem.pause_after_steps = max(1, problem.pause_after_steps // 2)
        elif problem.meter.fraction() < problem.pause_at_fraction:
            problem.pause_after_steps *= 2
        # The end of the budget is left to the run, which first sets the weights to its answer.
        if problem.pause_at_fraction <= problem.meter.fraction() < 1:
            self.record()
            if not math.isfinite(self.rows[-1]["train_loss"]) and not self.plan.recovers:
                raise Diverged
        if self.writer:
            self.writer.show_progress()
        if stop:
            self.interrupted = problem.trainer.should_stop = True
        elif save:
            self._stop.wants_checkpoint = False
            self.save(self.rows)

    def record(self) -> None:
        """Adds a row for the present weights, in place of the last row if nothing was spent since."""
        with self.plan.showing_answer():
            meter, row = self._problem.meter, evaluate(self._problem, self.plan.pair_counts())
        replaces = bool(self.rows) and (self.rows[-1]["step"], self.rows[-1]["sfo"]) == (meter.step, meter.sfo)
        self.rows[len(self.rows) - replaces :] = [row]
        if self.writer:
            self.writer.write_last_row(replaces)
        self._schedule_next_row()

    def _schedule_next_row(self) -> None:
        count = self._job.config.evaluations
        self._problem.pause_at_fraction = (math.floor(self._problem.meter.fraction() * count + 1e-9) + 1) / count

    def save(self, rows: list[Row], iterate: dict[str, torch.Tensor] | None = None) -> None:
        """`iterate` is where training would go on from, if the model now holds another answer."""
        problem = self._problem
        random_states = problem.ranks.gather(RandomState(problem.device).states)
        with self.plan.showing_answer() as differs:
            answer = copy.deepcopy(problem.state_dict()) if differs else problem.state_dict()
            slope = fit_slope(problem) if self.writer and isinstance(problem, SigmoidSvm) else None
        if self.writer:
            contents = {
                "config": self._job.config.model_dump(mode="json"),
                "data": self._data,
                "state_dict": answer,
                "odds_slope": slope,
                "iterate": iterate or (problem.state_dict() if differs else None),
                "plan": self.plan.state_dict(),
                "meter": {name: getattr(problem.meter, name) for name in ("step", "sfo", "seconds")},
                "rows": rows,
                "random": random_states,
            }
            save_checkpoint(self._job.folder, contents)
        self._saved_at = time.monotonic()

    def _restore(self, checkpoint: Checkpoint) -> None:
        problem = self._problem
        if checkpoint["data"]["checksum"] != self._data["checksum"]:
            raise UserError(
                f"The data ({problem.dataset.title}) has changed since this run began. Restore it, or start a new run."
            )
        try:
            problem.load_state_dict(checkpoint["iterate"] or checkpoint["state_dict"])
        except RuntimeError as error:
            raise UserError(
                "The model's code has changed since this run began. Restore it, or start a new run."
            ) from error
        self.plan.load_state_dict(checkpoint["plan"])
        vars(problem.meter).update(checkpoint["meter"])
        self.rows += checkpoint["rows"]
        random_state = RandomState(problem.device)
        if problem.ranks.rank < len(checkpoint["random"]):
            for own, saved in zip(random_state.states, checkpoint["random"][problem.ranks.rank], strict=False):
                own.copy_(saved)
            random_state.restore()
