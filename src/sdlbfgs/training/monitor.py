"""What happens between stretches of training: evaluation, the progress bar, and the run's files."""

import math
import time
from contextlib import ExitStack
from typing import Any

from pytorch_lightning import Callback
from tqdm import tqdm

from sdlbfgs.models.base import Problem
from sdlbfgs.run_folder import Row, RunFolder
from sdlbfgs.training.evaluation import evaluate
from sdlbfgs.training.plans import Diverged
from sdlbfgs.training.schema import Config
from sdlbfgs.training.tracking import tracking

STRETCH_SECONDS = 0.1


class Monitor(Callback):
    def __init__(
        self, problem: Problem, config: Config, folder: RunFolder, group: str | None, cleanup: ExitStack
    ) -> None:
        self._group = group
        self.rows: list[Row] = []
        self._problem, self._config, self._folder, self._cleanup = problem, config, folder, cleanup

    def on_train_start(self, *_: Any) -> None:
        self._folder.write_config(self._config.model_dump(mode="json"))
        self._log = self._cleanup.enter_context(tracking(self._config, self._folder.path, self._group))
        bar = tqdm(total=self._problem.meter.max_sfo, unit=" SFO", unit_scale=True, leave=False, disable=None)
        self._bar = self._cleanup.enter_context(bar)
        self._folder.write_rows(self.rows)
        self.record()

    def on_train_batch_start(self, *_: Any) -> None:
        self._stretch_began = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        problem = self._problem
        if time.perf_counter() - self._stretch_began > STRETCH_SECONDS:
            problem.pause_after_steps = max(1, problem.pause_after_steps // 2)
        elif problem.meter.fraction() < problem.pause_at_fraction:
            problem.pause_after_steps *= 2
        self._bar.update(problem.meter.sfo - self._bar.n)
        # The end of the budget is left to the run, which first sets the weights to its answer.
        if problem.pause_at_fraction <= problem.meter.fraction() < 1 and not problem.trainer.should_stop:
            self.record()
            if not math.isfinite(self.rows[-1]["train_loss"]):
                raise Diverged

    def record(self) -> None:
        """Adds a row for the present weights, in place of the last row if nothing was spent since."""
        meter, row = self._problem.meter, evaluate(self._problem)
        if self.rows and (self.rows[-1]["step"], self.rows[-1]["sfo"]) == (meter.step, meter.sfo):
            self.rows[-1] = row
            self._folder.write_rows(self.rows)
        else:
            self.rows.append(row)
            self._folder.append_row(row)
        self._log(row)
        self._bar.set_postfix_str(f"objective {row['train_loss']:.6g}", refresh=False)
        count = self._config.evaluations
        self._problem.pause_at_fraction = (math.floor(meter.fraction() * count + 1e-9) + 1) / count
