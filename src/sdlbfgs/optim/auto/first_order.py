"""Takes the first-order rounds, which are steps of `AutoSOAP` whose size falls to zero at the round's end.

A few "reviews" early in a round decide when the decay begins, and whether quasi-Newton rounds follow it.
"""

import math
from dataclasses import asdict, dataclass, field, fields
from statistics import fmean
from typing import Any

import torch

from sdlbfgs.optim.auto.smoothness import PROBE_CALLS, is_smooth
from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.autosoap.migration import start_at
from sdlbfgs.optim.core.scalars import clamped, norm
from sdlbfgs.optim.curvature.kronecker import Kronecker
from sdlbfgs.optim.soap import GuardedSOAP

WINDOW = 20  # the mean loss of so many steps is compared with the best objective
TOLERATED_RISE = 0.1  # it may lie above that by this share
TOLERATED_ERRORS = 3  # and by so many standard errors
CAUTION_FALL = 3  # the steps are divided by this each time that they prove too long
FIRST_REVIEW = 0.08  # the first review comes after this share of the budget
FIRST_REVIEW_PASSES = 8  # or after so many passes, if that is sooner
LEAST_REVIEW_STEPS = 3  # a review compares thirds of the steps so far
REVIEW_SPACING = 1.5  # each further review comes this many times as late
LAST_REVIEW_PASSES = 10  # the last review comes after so many passes
LAST_REVIEW = 0.1, 0.25  # but between these shares of the budget
PLATEAU = 0.2  # the loss has settled if it falls by less than this share in the last third of the steps
LEAST_PASSES_FOR_PAIRS = 8  # with less left, quasi-Newton rounds cannot earn their snapshots


@dataclass
class FirstOrderRound:
    """The course of one round. Its fields are saved by name."""

    length: int = 0  # in steps, as are the next two
    next_review: int = 0
    decay_from: int = 0  # 0 until a review has decided
    hands_over: bool = False  # whether quasi-Newton rounds follow
    caution: float = 1.0  # a factor on the step size, which falls whenever steps prove too long
    lowest: float = math.inf  # the lowest mean loss of a window
    losses: list[float] = field(default_factory=list)  # one for each step


class FirstOrder:
    """Steps an `AutoSOAP`, decides when its steps decay, and takes back those that clearly raise the loss."""

    name = "first-order"

    def __init__(self, workspace: Workspace, kronecker: Kronecker) -> None:
        self.batch_size = math.ceil(math.sqrt(workspace.problem.size))
        self.state = FirstOrderRound()
        self.may_hand_over = True
        self._workspace = workspace
        self._kronecker = kronecker
        self._soap = GuardedSOAP(workspace.parameters.tensors)
        self._gradient = workspace.parameters.new_vector()
        self._fallback = workspace.parameters.new_vector()

    def affordable_steps(self) -> int:
        return self._workspace.affordable_steps(self.batch_size)

    def begin(self) -> None:
        """Begins a round, which takes the whole budget unless a review shortens it."""
        length = self.affordable_steps()
        review = min(FIRST_REVIEW * length, FIRST_REVIEW_PASSES * self._workspace.problem.size / self.batch_size)
        self.state = FirstOrderRound(length, next_review=max(LEAST_REVIEW_STEPS, math.ceil(review)))
        self._workspace.parameters.read(self._fallback)
        self._soap.state.clear()

    def step(self) -> bool:
        """Takes one step, and returns whether the round goes on."""
        state = self.state
        if len(state.losses) == state.next_review:
            self._review()
        oracle = self._workspace.next_batch(self.batch_size)
        oracle.gradient(self._gradient)
        is_finite = math.isfinite(oracle.loss) and math.isfinite(norm(self._gradient.flat))
        state.losses.append(oracle.loss if is_finite else self._workspace.best.objective)
        ends_window = len(state.losses) % WINDOW == 0
        if is_finite and (not ends_window or self._window_is_sound()):
            self._move()
        else:
            self._fall_back()
        return len(state.losses) < state.length

    def _move(self) -> None:
        state = self.state
        decay = 1.0
        if state.decay_from:
            decay = (state.length + 1 - len(state.losses)) / (state.length + 1 - state.decay_from)
        self._soap.param_groups[0]["lr"] = decay * state.caution
        self._soap.step()
        if state.hands_over:  # the quasi-Newton rounds start from what these gradients show
            self._kronecker.observe(self._gradient.flat)
            self._kronecker.refresh_if_due()

    def _fall_back(self) -> None:
        """Undoes the steps since the best window, and shortens the later ones."""
        self.state.caution /= CAUTION_FALL
        self._workspace.parameters.write(self._fallback)
        for entry in self._soap.state.values():
            torch._foreach_zero_([entry["momentum"], entry["path"]])

    def _review(self) -> None:
        """Decides when the round ends: soon if the loss has settled and is smooth, and else with the budget."""
        state = self.state
        workspace = self._workspace
        taken = len(state.losses)
        probe_batch_size = 2 * self.batch_size
        after_decay = workspace.spare() - (taken * self.batch_size + PROBE_CALLS * probe_batch_size)
        pairs_are_affordable = after_decay >= LEAST_PASSES_FOR_PAIRS * workspace.problem.size
        if self.may_hand_over and pairs_are_affordable and workspace.problem.steps_left() >= 2 * taken:
            if taken < self._last_review() and not self._has_settled():
                state.next_review = int(taken * REVIEW_SPACING)
                return
            state.hands_over = is_smooth(workspace, min(probe_batch_size, workspace.problem.size))
        state.decay_from = taken
        decay_steps = taken if state.hands_over else state.length - taken
        state.length = taken + min(self.affordable_steps(), decay_steps)

    def _last_review(self) -> float:
        """Returns the step from which a review no longer waits for the loss to settle."""
        least, greatest = (share * self.state.length for share in LAST_REVIEW)
        return clamped(LAST_REVIEW_PASSES * self._workspace.problem.size / self.batch_size, least, greatest)

    def _has_settled(self) -> bool:
        losses = self.state.losses
        third = len(losses) // 3
        before = fmean(losses[-2 * third : -third])
        now = fmean(losses[-third:])
        # The second bound keeps a slow start, as from a saddle, from passing for a plateau.
        return before - now < PLATEAU * min(abs(now), self._workspace.best.objective - now)

    def _window_is_sound(self) -> bool:
        """Returns False if the loss is clearly above the best objective. The best window's end is the fallback."""
        state = self.state
        best = self._workspace.best.objective
        window = torch.tensor(state.losses[-WINDOW:], dtype=torch.float64, device="cpu")
        mean = window.mean().item()
        error = window.std().item() / math.sqrt(WINDOW)
        if mean < min(state.lowest, best):
            state.lowest = mean
            self._workspace.parameters.read(self._fallback)
        return mean - best <= TOLERATED_ERRORS * error + TOLERATED_RISE * abs(best)

    def abandon(self) -> None:
        """Goes back to the end of the best window of steps, or to the round's start."""
        self._workspace.parameters.write(self._fallback)

    def state_dict(self) -> dict[str, Any]:
        return {
            "round": asdict(self.state),
            "soap": self._soap.state_dict(),
            "may_hand_over": self.may_hand_over,
            "fallback": self._fallback.flat.clone(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = state["round"] | {"losses": list(state["round"]["losses"])}
        names = {each.name for each in fields(FirstOrderRound)}  # older formats have others too
        self.state = FirstOrderRound(**{name: value for name, value in saved.items() if name in names})
        self.may_hand_over = state["may_hand_over"]
        self._fallback.flat.copy_(state["fallback"])
        if "soap" in state:
            self._soap.load_state_dict(state["soap"])
        elif saved["losses"]:  # before format 4, the round had a step of its own, whose size carries over
            size = state["step_size"]["base"] * state["step_size"]["boost"]
            if state.get("approach"):
                size = state["approach"]["size"]
            size = min(size, saved.get("greatest_step", size))
            start_at(self._soap.state, self._workspace.parameters.tensors, size)
