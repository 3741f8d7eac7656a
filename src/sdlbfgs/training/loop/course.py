"""The course of one run: its objective, its methods in their order, what it has spent, and its answer."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.split import sample_rows
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.objective import Loss, Objective
from sdlbfgs.lightning.supervised import SupervisedModule
from sdlbfgs.optim.core.late import LateReads
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.optim.random_iterate import RandomIterate
from sdlbfgs.theory import output_weight
from sdlbfgs.training.config.schema import Config, Output
from sdlbfgs.training.loop.clock import Clock
from sdlbfgs.training.loop.diagnostics import Diagnostics
from sdlbfgs.training.loop.feed import Feed
from sdlbfgs.training.loop.footprint import check_memory
from sdlbfgs.training.loop.own_modules import OwnLossObjective, TrainingStepObjective
from sdlbfgs.training.loop.problem import TrainingProblem
from sdlbfgs.training.methods.base import Method, Setting, raise_unless_finite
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
        self.meter = Meter(max_sfo=budget.max_sfo(size), max_steps=budget.steps, max_seconds=budget.seconds)
        self.clock = Clock()
        self._late_reads = LateReads()
        self.diagnostics = Diagnostics(self._late_reads)
        self.is_built = False
        self.has_loss = True  # whether the module gave any in the last evaluation
        self.is_over = False  # whether the budget or the method has ended the run, as opposed to a callback
        self.was_cut = False  # whether the run ended within a step, which then does not count
        self.iterate: dict[str, Tensor] | None = None  # the weights to go on from, while the module holds the answer
        self.warm_steps = size if config.warm_start.steps == "T" else config.warm_start.steps
        self.answer_note = ""  # a sentence that says which iterate was drawn as the answer

    def build(self) -> None:
        """Makes the objective and the optimizers, once the module has its layers, its dtype and its device."""
        config = self.config
        module = self.module
        dataset = self.problem.dataset
        check_memory(module, config)
        self.clock.device = module.device
        self.objective = _objective_class(module)(module, self.problem.l2, self.meter)
        self.objective.clock = self.clock
        self.evaluator = self.objective.for_evaluation(self.problem.l2)
        for tensor in (*module.parameters(), *module.buffers()):  # all ranks start alike, as under DDP's wrapper
            self.objective.ranks.take_first(tensor.detach())
        self.train = Feed(dataset.train, dataset, module, weighted=True)
        self.evaluated = {name: self._sample_of(name) for name in dataset.parts}
        # A run that began before format 4 has saved an optimizer that holds no frozen parameter.
        parameters = list(module.parameters()) if self.problem.first_format >= 4 else self.objective.weights
        setting = Setting(
            module=module,
            parameters=parameters,
            objective=self.objective,
            meter=self.meter,
            size=dataset.size,
            is_stream=bool(dataset.stream),
            pieces_of=self.train.pieces_of,
            schedule=self.problem.make_schedule(),
            batch_size=config.batch_size,
            accumulates=config.trainer.accumulate_grad_batches,
            seed=config.seed,
            scaler=module.trainer.scaler,
        )
        self.main: Method = self.problem.make_method(setting=setting)
        self.warm_start = warm_start(setting, config.warm_start) if self.warm_steps else None
        self._draw = _random_output(self.main, config.output, config.seed)
        self._trained = set(self.objective.weights)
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

    def steps_of_epoch(self) -> range:
        """Returns the numbers of the present method's steps, from the next to the last of this epoch."""
        method = self.method
        per_epoch = method.sampler.batches_per_pass
        end = (method.taken // per_epoch + 1) * per_epoch
        return range(method.taken, end if method is self.main else min(end, self.warm_steps))

    def epoch_length(self) -> int:
        """Returns the steps of the present epoch. Only the warm start's last may be shorter than a pass."""
        return self.steps_of_epoch().stop - self.method.taken + self.position()[1]

    def epochs_of(self, steps: int) -> int:
        """Returns how many epochs a run of so many steps begins."""
        warm = min(steps, self.warm_steps)
        warm_epochs = math.ceil(warm / self.warm_start.sampler.batches_per_pass) if self.warm_start else 0
        return warm_epochs + math.ceil((steps - warm) / self.main.sampler.batches_per_pass)

    def position(self) -> tuple[int, int]:
        """Returns the epoch of the next step, and the step's number within that."""
        epoch, step = divmod(self.method.taken, self.method.sampler.batches_per_pass)
        if self.method is self.main:
            epoch += self.epochs_of(self.warm_steps)
        return epoch, step

    def begin_step(self) -> None:
        """Sets the next step's size, and offers the present weights as the random output."""
        method = self.method
        if method.searches and set(self.objective.weights) != self._trained:
            raise UserError(
                f"A parameter was frozen or thawed, and optimizer={self.config.optimizer['name']} cannot follow that. "
                "Use an optimizer such as adamw, autosoap or sdlbfgs."
            )
        self.meter.timed_sfo = self.meter.sfo
        self.objective.calls = 0
        self.diagnostics.begin_step(self.objective.weights, method.optimizer)
        step_size = method.begin_step()
        if self._draw and method is self.main:
            limit = self.config.output.step_limit if self.config.output.iterate == "p_r" else None
            self._draw.offer(output_weight(step_size, limit) if limit else 1.0)

    def end_step(self) -> None:
        """Counts the step, unless the run ended within it."""
        self.settle()
        if not self.was_cut:
            self.meter.step += 1
            self.diagnostics.end_step(self.meter.step, self.method.optimizer)
            self.method.taken += 1
        self._late_reads.deliver()

    def require_finite(self, loss: Loss) -> None:
        """Ends the run if a step's loss is not finite. A device's loss does so once it has arrived."""
        if loss is not None:
            self._late_reads.read(loss, raise_unless_finite)

    def wait_for_device(self) -> None:
        """Waits for the device, so that the seconds, the diagnosis and any divergence are known up to this step."""
        self.clock.pause()
        self.meter.seconds += self.clock.take()
        self._late_reads.wait()
        if isinstance(self.main.optimizer, EngineOptimizer):
            self.main.optimizer.late_reads.wait()

    def settle(self) -> None:
        """Brings the meter up to date. Under a limit on seconds all ranks take the first's time, to stop together."""
        if isinstance(self.objective, TrainingStepObjective):
            self.objective.settle()
        self.meter.seconds += self.clock.take()
        if self.meter.max_seconds:
            self.meter.seconds = self.objective.ranks.gather(self.meter.seconds)[0]

    def stop(self) -> None:
        """Ends the run, since the budget is spent or the method is done."""
        self.is_over = True
        self.module.trainer.should_stop = True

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
        return {"meter": meter} | {name: part and part.state_dict() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.meter).update(state["meter"])
        self.diagnostics.load_state_dict(state["diagnostics"])
        for name, part in {"method": self.main, "warm_start": self.warm_start, "draw": self._draw}.items():
            if part:
                part.load_state_dict(state[name])

    def _weights_now(self) -> dict[str, Tensor]:
        return {name: parameter.detach().clone() for name, parameter in self.module.named_parameters()}

    def _sample_of(self, name: str) -> Feed:
        """Returns the feed on which a part is evaluated, which has at most `evaluation_size` examples."""
        dataset = self.problem.dataset
        part = dataset.parts[name]
        if dataset.evaluation_size and part.size > dataset.evaluation_size:
            part = part.at(sample_rows(part.size, dataset.evaluation_size))
        elif name == "train":
            return self.train
        return Feed(part, dataset, self.module, weighted=name == "train")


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
