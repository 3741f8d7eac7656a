"""One function per `optimizer` config. Its arguments are that config's keys."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.optim.auto.quasi_newton import HISTORY_SIZE
from sdlbfgs.optim.optimizers import MAX_HISTORY_SIZE, SVRG, SdBFGS, SdLBFGS, SdLBFGSVR
from sdlbfgs.optim.soap import AutoSOAP
from sdlbfgs.training.config.schema import Output, WarmStart
from sdlbfgs.training.methods.automatic import AutomaticPlan
from sdlbfgs.training.methods.broyden import BroydenPlan
from sdlbfgs.training.methods.custom import CustomPlan
from sdlbfgs.training.methods.full_batch import FullBatchPlan
from sdlbfgs.training.methods.marquardt import MarquardtPlan
from sdlbfgs.training.methods.muon import MuonAndAdamW
from sdlbfgs.training.methods.plans import BatchPlan, DecayingPlan, Plan, RandomOutput, WarmStarted
from sdlbfgs.training.methods.schedules import Schedule, inverse

StepSize = Annotated[float, Field(gt=0, le=1e30)]
HistorySize = Annotated[int, Field(ge=0, le=MAX_HISTORY_SIZE)]
Damping = Literal["initial", "powell"]
_MAIN_BATCHES, _WARM_START_BATCHES = 1, 2  # independent random streams of one seed


@dataclass
class Setting:
    problem: Problem
    schedule: Schedule
    batch_size: int
    seed: int

    def on_batches(self, optimizer: Any, kind: type[BatchPlan] = BatchPlan) -> Plan:
        return kind(self.problem, optimizer, self._sampler(), self.schedule)

    def with_snapshots(self, optimizer: torch.optim.Optimizer, inner_steps: int | None) -> Plan:
        self.require_finite_sum()
        sampler = self._sampler()
        return BatchPlan(self.problem, optimizer, sampler, self.schedule, inner_steps or sampler.batches_per_pass)

    def around(self, optimizer: torch.optim.Optimizer, full_batch: bool) -> Plan:
        """For an optimizer of which we know nothing."""
        if full_batch:
            self.require_finite_sum()
        return CustomPlan(self.problem, optimizer, self._sampler(), self.schedule, full_batch, self.seed)

    def warm_started(self, plan: Plan, warm_start: WarmStart) -> Plan:
        """The paper's start for variance reduction: SGD with a step of lr / k."""
        if not warm_start.steps:
            return plan
        size = self.problem.dataset.size
        sampler = BatchSampler(size, warm_start.batch_size, (self.seed, _WARM_START_BATCHES))
        first = BatchPlan(self.problem, torch.optim.SGD(self.problem.weights, warm_start.lr), sampler, inverse())
        return WarmStarted(first, size if warm_start.steps == "T" else warm_start.steps, plan)

    def with_output(self, plan: Plan, output: Output) -> Plan:
        if output.iterate == "last":
            return plan
        if not isinstance(plan, BatchPlan):
            raise UserError("The paper defines no random output for this optimizer. Set output.iterate=last.")
        if output.iterate == "p_r" and plan.lr >= (output.step_limit or 0):
            raise UserError(f"output.iterate=p_r needs an output.step_limit above optimizer.lr={plan.lr:g}. Set one.")
        return RandomOutput(plan, output.step_limit if output.iterate == "p_r" else None, self.seed)

    def require_finite_sum(self) -> None:
        if self.problem.dataset.stream:
            raise UserError("This optimizer needs full gradients, and a stream has none. Set dataset.stream=false.")

    def _sampler(self) -> BatchSampler:
        return BatchSampler(self.problem.dataset.size, self.batch_size, (self.seed, _MAIN_BATCHES))


def numbers_per_parameter(optimizer: dict[str, Any]) -> int:
    """An upper estimate for a run: the weights, the method's state, and a copy of both for the checkpoint."""
    if "_target_" in optimizer:
        return 4
    if optimizer["name"] == "sdlbfgs_auto":
        return 4 * HISTORY_SIZE + 45
    return 4 * int(optimizer.get("history_size", 0)) + {"sgd": 6, "ssbroyden": 20, "autosoap": 16}.get(
        optimizer["name"], 12
    )


def sdlbfgs_auto(setting: Setting) -> Plan:
    setting.require_finite_sum()
    return AutomaticPlan(setting.problem, setting.seed)


def sgd(setting: Setting, lr: StepSize, momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0) -> Plan:
    return setting.on_batches(torch.optim.SGD(setting.problem.weights, lr, momentum))


def adam(setting: Setting, lr: StepSize) -> Plan:
    return setting.on_batches(torch.optim.Adam(setting.problem.weights, lr, fused=True))


def adamw(setting: Setting, lr: StepSize, weight_decay: NonNegativeFloat) -> Plan:
    return setting.on_batches(torch.optim.AdamW(setting.problem.weights, lr, weight_decay=weight_decay, fused=True))


def muon(setting: Setting, lr: StepSize, weight_decay: NonNegativeFloat) -> Plan:
    plan = setting.on_batches(optimizer := MuonAndAdamW(setting.problem, lr, weight_decay))
    if not optimizer.hidden:
        plan.stop_reason += " The model has no hidden matrix, so AdamW took all the steps."
    return plan


def autosoap(setting: Setting, lr: StepSize | None, weight_decay: NonNegativeFloat) -> Plan:
    return setting.on_batches(AutoSOAP(setting.problem.weights, lr, weight_decay=weight_decay), DecayingPlan)


def lbfgs(setting: Setting, lr: StepSize, history_size: Annotated[HistorySize, Field(gt=0)]) -> Plan:
    setting.require_finite_sum()
    return FullBatchPlan(setting.problem, lr, history_size)


def ssbroyden(setting: Setting, lr: StepSize, history_size: Annotated[HistorySize, Field(gt=0)]) -> Plan:
    setting.require_finite_sum()
    try:
        return BroydenPlan(setting.problem, lr, history_size, setting.seed)
    except (ValueError, MemoryError) as too_large:
        raise UserError(str(too_large)) from too_large


def levenberg_marquardt(setting: Setting) -> Plan:
    setting.require_finite_sum()
    if setting.problem.ranks.size > 1:
        raise UserError("optimizer=levenberg_marquardt runs in one process. Set trainer.devices=1, or use ssbroyden.")
    return MarquardtPlan(setting.problem, setting.seed)


def svrg(setting: Setting, lr: StepSize, inner_steps: PositiveInt | None) -> Plan:
    return setting.with_snapshots(SVRG(setting.problem.weights, lr), inner_steps)


def sdbfgs(setting: Setting, lr: StepSize) -> Plan:
    try:
        return setting.on_batches(SdBFGS(setting.problem.weights, lr))
    except ValueError as too_large:
        raise UserError(str(too_large)) from too_large


def sdlbfgs(setting: Setting, lr: StepSize, history_size: HistorySize, delta: PositiveFloat, damping: Damping) -> Plan:
    return setting.on_batches(SdLBFGS(setting.problem.weights, lr, history_size, delta, damping))


def sdlbfgs_vr(
    setting: Setting,
    lr: StepSize,
    history_size: HistorySize,
    delta: PositiveFloat,
    damping: Damping,
    estimator: Literal["svrg", "sarah"],
    inner_steps: PositiveInt | None,
) -> Plan:
    optimizer = SdLBFGSVR(setting.problem.weights, lr, history_size, delta, damping, estimator)
    return setting.with_snapshots(optimizer, inner_steps)
