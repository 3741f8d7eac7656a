"""The course of one run: its objective, its methods in their order, what it has spent, and its answer."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.keeper import Keeper
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.objective import Loss, Objective
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.optim.core.late import LateReads
from sdlbfgs.optim.core.saving import VersionedOptimizer
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.optim.random_iterate import RandomIterate
from sdlbfgs.optim.soap import AutoSOAP
from sdlbfgs.theory import output_weight
from sdlbfgs.training.config.schema import Config, Output
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.bad_steps import BadSteps, normalizers_of
from sdlbfgs.training.loop.blow_up import BlowUp
from sdlbfgs.training.loop.clock import Clock
from sdlbfgs.training.loop.diagnostics import Diagnostics
from sdlbfgs.training.loop.feeds import evaluated_feeds, feed_of
from sdlbfgs.training.loop.footprint import check_memory
from sdlbfgs.training.loop.own_modules import OwnLossObjective, TrainingStepObjective
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.methods.base import Method, Setting
from sdlbfgs.training.methods.groups import Group
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.training.methods.optimizers import warm_start


class Course:
    """Holds the state that the module's steps, the loader and the callbacks share. It is whole once `build` has run."""

    def __init__(self, config: Config, problem: TrainingProblem) -> None:
        self.config = config
        self.problem = problem
        self.module: Any = problem.module
        size = problem.dataset.size
        budget = config.budget
        self.batches: Any = None  # a `StepLoader` or `OwnBatches`
        self.step_examples = min(problem.batch_size * config.trainer.accumulate_grad_batches, size or sys.maxsize)
        self.steps_an_epoch = self._usual_steps_an_epoch()  # or 0 if that is not known
        self.meter = Meter(
            max_sfo=budget.max_sfo(size),
            max_steps=budget.steps,
            max_seconds=budget.seconds,
            max_epochs=budget.max_epochs(size),
        )
        self.clock = Clock()
        self._late_reads = LateReads()
        self.diagnostics = Diagnostics(self._late_reads)
        self.bad_steps = BadSteps(self.module, self.meter, self._late_reads, gives_up=not config.is_own)
        self.blow_up = BlowUp() if config.optimizer.get("adaptive") is False else None
        self.training_modes: dict[nn.Module, bool] | None = None  # while Lightning has set those of a validation
        self._losses = (0.0, 0)  # the sum of the steps' losses since the last row, and their examples
        self.is_built = False
        self.has_loss = True  # whether the module gave any in the last evaluation
        self.is_over = False  # whether the budget or the method has ended the run, as opposed to a callback
        self.was_cut = False  # whether the run ended within a step, which then does not count
        self.iterate: dict[str, Tensor] | None = None  # the weights to go on from, while the module holds the answer
        self.warm_steps = size if config.warm_start.steps == "T" else config.warm_start.steps
        self.answer_note = ""  # a sentence that says which iterate was drawn as the answer

    def build(self, groups: list[Group]) -> None:
        """Makes the objective and the optimizers, once the module has its layers, its dtype and its device."""
        config = self.config
        module = self.module
        dataset = self.problem.dataset
        self.clock.device = module.device
        self.objective = _objective_class(module)(module, self.problem.l2, self.meter)
        self.objective.clock = self.clock
        # A method that searches has one step size, so it leaves out a group whose own rate is 0.
        self.objective.held = [
            each for group in groups if group.ratio or not config.has_own_batches for each in group.params
        ]
        self.objective.keeper = Keeper(module) if "_target_" in config.model else None
        self.evaluator = self.objective.for_evaluation(self.problem.l2)
        if not config.is_own:
            check_memory(module, config)
            for tensor in (*module.parameters(), *module.buffers()):  # all ranks start alike, as under DDP's wrapper
                self.objective.ranks.take_first(tensor.detach())
        self.train: Any = feed_of(config, self.problem, "train", most=None)
        self.evaluated: dict[str, Any] = evaluated_feeds(config, self.problem, self.train)
        setting = Setting(
            module=module,
            groups=groups,
            objective=self.objective,
            meter=self.meter,
            size=dataset.size,
            steps_a_pass=self.steps_an_epoch,
            no_finite_sum=self._why_no_finite_sum(),
            pieces_of=self.train.pieces_of,
            schedule=self.problem.make_schedule(),
            batch_size=self.problem.batch_size,
            accumulates=config.trainer.accumulate_grad_batches,
            seed=config.seed,
            scaler=module.trainer.scaler,
        )
        self.main: Method = self.problem.make_method(setting=setting)
        self.warm_start = warm_start(setting, config.warm_start) if self.warm_steps else None
        self.objective.keeps_trials_apart = self.main.calls_again and not self.main.keeps_module_itself
        self._draw = _random_output(self.main, config.output, config.seed)
        self._trained = set(self.objective.weights)
        self._group_count = len(self.main.optimizer.param_groups)
        skips = isinstance(self.main.optimizer, VersionedOptimizer) and not config.is_own
        self._normalizers = normalizers_of(module) if skips and "_target_" in config.model else []
        if not dataset.loader:
            self.steps_an_epoch = self.main.sampler.batches_per_pass
        elif self.main.accumulates == 1:
            self.steps_an_epoch = dataset.loader.batches or 0
        self.is_built = True

    @property
    def method(self) -> Method:
        """The method that takes the next step."""
        if self.warm_start and self.warm_start.taken < self.warm_steps:
            return self.warm_start
        return self.main

    @property
    def has_random_output(self) -> bool:
        return self._draw is not None and self._draw.index is not None

    def begin_step(self) -> None:
        """Sets the next step's size, and offers the present weights as the random output."""
        method = self.method
        if len(method.optimizer.param_groups) != self._group_count and not self.config.is_own:
            self._hold_added_groups(method.optimizer)
        if method.searches and set(self.objective.weights) != self._trained:
            raise UserError(
                f"A parameter was frozen or thawed, and optimizer={self.config.optimizer['name']} cannot follow that. "
                "Use an optimizer such as adamw, autosoap or sdlbfgs."
            )
        self.meter.timed_sfo = self.meter.sfo
        self.objective.calls = 0
        if self.objective.keeper:
            self.objective.keeper.begin_step()
            self.bad_steps.keep_statistics(self._normalizers)
        self.diagnostics.begin_step(self.objective.weights, method.optimizer)
        step_size = self.diagnostics.diagnosis.step_size = method.begin_step()
        if self._draw and method is self.main:
            limit = self.config.output.step_limit if self.config.output.iterate == "p_r" else None
            self._draw.offer(output_weight(step_size, limit) if limit else 1.0)

    def end_step(self, count: int | None = None) -> None:
        """Counts the step, unless the run ended within it. Under `optimizer=own`, Lightning has the `count`."""
        self.settle()
        if not self.was_cut:
            self.meter.step = self.meter.step + 1 if count is None else count
            self.diagnostics.end_step(self.meter.step, self.method.optimizer)
            self.method.taken += 1
        self._late_reads.deliver()

    def note_loss(self, loss: Loss, examples: int) -> None:
        """Takes note of a step's loss, which may end the run. A device's does so once it has arrived."""
        self.bad_steps.judge(loss, self.method.optimizer)
        if loss is not None and self.blow_up:
            self._late_reads.read(loss, self.blow_up.judge)
        if loss is not None and (self.config.is_own or "train" not in self.evaluated):
            self._late_reads.read(loss, partial(self._add_loss, examples))

    def _add_loss(self, examples: int, loss: float) -> None:
        total, count = self._losses
        if math.isfinite(loss):
            self._losses = total + loss * examples, count + examples

    def step_size(self) -> float | None:
        """Returns the last step's size, or None if the method searches for each. The user's recipe gives its next."""
        optimizer = self.method.optimizer
        if self.config.is_own:
            rate: Any = optimizer.param_groups[0].get("lr")
        elif self.method.searches:
            return None
        else:
            last = self.diagnostics.diagnosis.step_size
            rate = self.method.lr if last is None else last
        if isinstance(optimizer, AutoSOAP) and optimizer.param_groups[0]["given_lr"] is None:
            return float(rate) * optimizer.step_size
        return None if rate is None else float(rate)

    def mean_loss(self) -> float:
        """Returns the mean of the steps' losses on all ranks since the last call, or NaN if there were none."""
        of_ranks = self.objective.ranks.gather(self._losses)
        self._losses = (0.0, 0)
        return sum(total for total, _ in of_ranks) / (sum(count for _, count in of_ranks) or math.nan)

    def wait_for_device(self) -> None:
        """Waits for the device, so that the seconds, the diagnosis and any divergence are known up to this step."""
        self.clock.pause()
        self.meter.seconds += self.clock.take()
        self._late_reads.wait()
        if isinstance(self.main.optimizer, EngineOptimizer):
            self.main.optimizer.late_reads.wait()

    def settle(self) -> None:
        """Brings the meter up to date. Under a limit on seconds all ranks take the first's time, to stop together."""
        if isinstance(self.objective, TrainingStepObjective) and not self.config.is_own:
            self.objective.settle()
        self.meter.seconds += self.clock.take()
        if self.meter.max_seconds:
            self.meter.seconds = self.objective.ranks.gather(self.meter.seconds)[0]

    def stop(self) -> None:
        """Ends the run, since the budget is spent or the method is done."""
        self.is_over = True
        internals.stop_at_once(self.module.trainer)

    def finish(self) -> None:
        """Sets the weights to the iterate that was drawn at random, if the run has such an answer."""
        if self._draw and self._draw.index is not None and self.iterate is None:
            self.iterate = self._weights_now()
            self._draw.apply()
            self.answer_note = f" The answer is iterate {self._draw.index + 1:,} of {self.main.taken:,}."

    @contextmanager
    def showing_answer(self) -> Iterator[None]:
        """Gives the module the weights to evaluate and to save, if the method has others than its iterate."""
        answer = self.method.answer() if self.iterate is None else None
        if answer is None:
            yield
            return
        parameters = [parameter.detach() for parameter in self.method.setting.parameters]
        kept = [parameter.clone() for parameter in parameters]
        self.iterate = self._weights_now()
        torch._foreach_copy_(parameters, answer)
        try:
            yield
        finally:
            torch._foreach_copy_(parameters, kept)
            self.iterate = None

    def state_dict(self) -> dict[str, Any]:
        parts = {
            "method": self.main,
            "warm_start": self.warm_start,
            "draw": self._draw,
            "diagnostics": self.diagnostics,
        }
        meter = {name: getattr(self.meter, name) for name in ("step", "sfo", "seconds")}
        own = {"meter": meter, "skipped": self.bad_steps.skipped, "losses": self._losses}
        return own | {name: part and part.state_dict() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.meter).update(state["meter"])
        self.bad_steps.skipped = state["skipped"]
        self._losses = state["losses"]
        self.diagnostics.load_state_dict(state["diagnostics"])
        for name, part in {"method": self.main, "warm_start": self.warm_start, "draw": self._draw}.items():
            if part:
                part.load_state_dict(state[name])

    def _weights_now(self) -> dict[str, Tensor]:
        return {name: parameter.detach().clone() for name, parameter in self.module.named_parameters()}

    def _hold_added_groups(self, optimizer: torch.optim.Optimizer) -> None:
        self._group_count = len(optimizer.param_groups)
        self.objective.held[:] = [parameter for group in optimizer.param_groups for parameter in group["params"]]

    def _usual_steps_an_epoch(self) -> int:
        dataset = self.problem.dataset
        if dataset.loader:
            return math.ceil((dataset.loader.batches or 0) / self.config.trainer.accumulate_grad_batches)
        return dataset.size // self.step_examples

    def _why_no_finite_sum(self) -> str | None:
        dataset = self.problem.dataset
        if dataset.stream:
            return "a stream has none. Set dataset.stream=false."
        if dataset.loader and not (dataset.size and dataset.loader.can_be_read_again):
            return (
                f"{dataset.title} is a stream that may have no end, or cannot be read twice. Give its dataset a "
                "__len__, or use an optimizer such as sdlbfgs or own."
            )
        return None


def _objective_class(module: Any) -> type[Objective]:
    if not isinstance(module, ClosureModule):
        return TrainingStepObjective
    return Objective if type(module).loss is SupervisedModule.loss else OwnLossObjective


def _random_output(method: Method, output: Output, seed: int) -> RandomIterate | None:
    """Returns what draws the answer from the iterates, or None if the answer is the last one."""
    if output.iterate == "last":
        return None
    if method.searches:
        raise UserError("The paper defines no random output for this optimizer. Set output.iterate=last.")
    if output.iterate == "p_r" and method.lr >= (output.step_limit or 0):
        raise UserError(f"output.iterate=p_r needs an output.step_limit above optimizer.lr={method.lr:g}. Set one.")
    return RandomIterate(method.setting.parameters, seed)
