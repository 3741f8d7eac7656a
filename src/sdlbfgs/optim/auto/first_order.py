"""A first-order round: Adam in the Kronecker basis, as in SOAP, with a step size that falls to zero at its end."""

import math
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

import torch

from sdlbfgs.optim.auto.probes import PROBE_CALLS, REACH_CALLS, is_smooth, reach
from sdlbfgs.optim.auto.step_search import LONGEST_STEP, StepSearch
from sdlbfgs.optim.auto.step_size import StepSize
from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.core.scalars import clamped, norm
from sdlbfgs.optim.curvature.blocks import MOMENTUM
from sdlbfgs.optim.curvature.kronecker import Kronecker

REACH_SHARE = 0.3  # the step size is at least this share of the length at which the first batch's slope halves
APPROACH = 0.01, 2  # of the step size: from where, and up to where, a `StepSearch` tries it first
WINDOW = 20  # steps whose mean loss is compared with the best objective
TOLERATED_RISE = 0.1  # of the best objective
FIRST_REVIEW = 0.08  # share of the budget; each further review comes half as late again
FIRST_REVIEW_PASSES = 8  # or sooner, in a large budget
LAST_REVIEW = 0.1, 0.25  # the least and the greatest share of the budget
LAST_REVIEW_PASSES = 10  # between those shares
PLATEAU = 0.2  # the loss has settled if it falls by less than this share in the last third of the steps
LEAST_PASSES_FOR_PAIRS = 8  # with less left, quasi-Newton rounds cannot earn their snapshots


@dataclass
class Anneal:
    length: int = 0
    next_review: int = 0
    decay_from: int = 0  # 0 until a review has decided
    hands_over: bool = False  # whether quasi-Newton rounds follow
    caution: float = 1.0  # a factor on the step size, which falls whenever steps prove too long
    least_step: float = 0.0  # by the probe
    greatest_step: float = math.inf  # by that search
    own_slope: float = 0.0  # of the last step by its own batch, over that batch's gradient norm
    lowest: float = math.inf  # of the windows' mean losses
    losses: list[float] = field(default_factory=list)  # one a step


class FirstOrder:
    name = "first-order"

    def __init__(self, workspace: Workspace, kronecker: Kronecker) -> None:
        self._workspace, self._kronecker = workspace, kronecker
        self.batch_size = math.ceil(math.sqrt(workspace.problem.size))
        self.state, self._step_size = Anneal(), StepSize(0.0)
        self._approach: StepSearch | None = None
        self.may_hand_over = True
        self._step, self._gradient, self._fallback = (workspace.parameters.new_vector() for _ in range(3))

    def affordable_steps(self) -> int:
        return self._workspace.affordable_steps(self.batch_size)

    def begin(self) -> None:
        length = self.affordable_steps()
        review = min(FIRST_REVIEW * length, FIRST_REVIEW_PASSES * self._workspace.problem.size / self.batch_size)
        self.state = Anneal(length, next_review=max(3, math.ceil(review)))
        self._workspace.parameters.read(self._fallback)
        self._approach = None
        self._restart()

    def step(self) -> bool:
        """Returns whether the round goes on."""
        state = self.state
        if len(state.losses) == state.next_review:
            self._review()
        oracle = self._workspace.next_batch(self.batch_size)
        oracle.gradient(self._gradient)
        finite = math.isfinite(oracle.loss) and math.isfinite(norm(self._gradient.flat))
        state.losses.append(oracle.loss if finite else self._workspace.best.objective)
        if not finite or (self._step_size.steps % WINDOW == WINDOW - 1 and not self._window_is_sound()):
            state.caution /= 3
            self._restart()
        else:
            self._move(oracle)
        return len(state.losses) < state.length

    def _move(self, oracle: Oracle) -> None:
        state, step_size = self.state, self._step_size
        if self._approach:
            if self._has_overshot(self._approach):
                self._restart()
                return
        elif step_size.searching:
            step_size.search(torch.dot(self._gradient.flat, self._step.flat).item(), self._weight_scale())
        self._kronecker.precondition(self._gradient, out=self._step)
        if len(state.losses) == 1:
            self._probe(oracle)
        left = (state.length + 1 - len(state.losses)) / (state.length + 1 - state.decay_from) if state.decay_from else 1
        size = min(step_size.next(left), state.greatest_step * left)
        if self._approach:
            self._approach.fit_to(1.0)
            size = self._approach.size * left
        self._step.flat.mul_(-size * state.caution / (1 - MOMENTUM**step_size.steps))
        self._workspace.parameters.add(self._step)
        if self._approach:
            state.own_slope = self._slope()

    def _has_overshot(self, search: StepSearch) -> bool:
        """A step that suits fresh weights would ruin pretrained ones, and the loss need not rise to show it."""
        own_slope, self.state.own_slope, enough = self.state.own_slope, 0.0, APPROACH[1] * self._step_size.base
        longest = 2 * enough / LONGEST_STEP
        has_overshot = bool(own_slope) and search.judge(self._slope() / own_slope, longest, self.state.length)
        if not search.is_on:
            self.state.greatest_step, self._approach = search.found, None
        elif not has_overshot and not search.doubted:
            self._workspace.parameters.read(self._fallback)
            self._approach = search if search.size <= enough else None
        return has_overshot

    def _slope(self) -> float:
        return torch.dot(self._gradient.flat, self._step.flat).item() / (norm(self._gradient.flat) or 1)

    def _probe(self, oracle: Oracle) -> None:
        """The weights' own scale says too little where they start at zero, or far from the answer."""
        state, step_size, first_momentum = self.state, self._step_size, 1 - MOMENTUM
        if self.affordable_steps() > 2 * REACH_CALLS:
            length = reach(oracle, self._gradient, self._step, step_size.base / first_momentum)
            state.least_step = REACH_SHARE * length * first_momentum
            state.length = min(state.length, 1 + self.affordable_steps())
        if state.least_step < step_size.base and self._kronecker.is_deep:
            self._approach = StepSearch(APPROACH[0] * step_size.base)
        step_size.base = max(step_size.base, state.least_step)

    def _review(self) -> None:
        """Decides when the round ends: soon if the loss has settled and is smooth, and else with the budget."""
        state, workspace, taken = self.state, self._workspace, len(self.state.losses)
        after_anneal = workspace.spare() - (taken + 2 * PROBE_CALLS) * self.batch_size
        pairs_are_affordable = after_anneal >= LEAST_PASSES_FOR_PAIRS * workspace.problem.size
        if self.may_hand_over and pairs_are_affordable and workspace.problem.steps_left() >= 2 * taken:
            if taken < self._last_review() and not self._has_settled():
                state.next_review = taken * 3 // 2
                return
            state.hands_over = is_smooth(workspace, self._step, min(2 * self.batch_size, workspace.problem.size))
        state.decay_from = taken
        state.length = taken + min(self.affordable_steps(), taken if state.hands_over else state.length - taken)

    def _last_review(self) -> float:
        least, greatest = (share * self.state.length for share in LAST_REVIEW)
        return clamped(LAST_REVIEW_PASSES * self._workspace.problem.size / self.batch_size, least, greatest)

    def _has_settled(self) -> bool:
        losses = self.state.losses
        third = len(losses) // 3
        before, now = fmean(losses[-2 * third : -third]), fmean(losses[-third:])
        # The second bound keeps a slow start, as from a saddle, from passing for a plateau.
        return before - now < PLATEAU * min(abs(now), self._workspace.best.objective - now)

    def _window_is_sound(self) -> bool:
        """False if the loss is clearly above the best objective. The best window's end is kept to fall back on."""
        state, best = self.state, self._workspace.best.objective
        window = torch.tensor(state.losses[-WINDOW:], dtype=torch.float64, device="cpu")
        mean, error = window.mean().item(), window.std().item() / math.sqrt(WINDOW)
        if mean < min(state.lowest, best):
            state.lowest = mean
            self._workspace.parameters.read(self._fallback)
        return mean - best <= 3 * error + TOLERATED_RISE * abs(best)

    def _restart(self) -> None:
        self._workspace.parameters.write(self._fallback)
        self._step_size = StepSize.for_round(self._weight_scale(), self.state.length)
        self._step_size.base = max(self._step_size.base, self.state.least_step)
        torch._foreach_zero_([self._step.flat, *(block.momentum for block in self._kronecker.blocks)])

    def abandon(self) -> None:
        """Goes back to the end of the best window of steps, or to the round's start."""
        self._workspace.parameters.write(self._fallback)

    def _weight_scale(self) -> float:
        point = self._workspace.latest.point  # unused between checks
        self._workspace.parameters.read(point)
        return norm(point.flat) / math.sqrt(len(point.flat))

    def state_dict(self) -> dict[str, Any]:
        return {
            "round": asdict(self.state),
            "step_size": asdict(self._step_size),
            "approach": self._approach and self._approach.state_dict(),
            "may_hand_over": self.may_hand_over,
            "step": self._step.flat.clone(),
            "fallback": self._fallback.flat.clone(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = Anneal(**state["round"] | {"losses": list(state["round"]["losses"])})
        self._step_size, self.may_hand_over = StepSize(**state["step_size"]), state["may_hand_over"]
        self._approach = state.get("approach") and StepSearch.from_state_dict(state["approach"])
        self._step.flat.copy_(state["step"])
        self._fallback.flat.copy_(state["fallback"])
