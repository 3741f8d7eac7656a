"""Builds the method of each `optimizer` config. A function's arguments are that config's keys.

The annotations are the config's schema, which is checked before there is any data, model or run folder. An option of
one of our classes is `_checked_by` that class. A range is written out here only if it is narrower than the class's, or
if the class is torch's, whose messages give neither the key nor the range.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, Literal

import torch
from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveInt, ValidationInfo
from pydantic_core import PydanticCustomError

from sdlbfgs.errors import UserError
from sdlbfgs.optim.broyden import SSBroyden
from sdlbfgs.optim.marquardt import LevenbergMarquardt
from sdlbfgs.optim.optimizers import MAX_HISTORY_SIZE, SVRG, SdBFGS, SdLBFGS, SdLBFGSVR
from sdlbfgs.optim.soap import AutoSOAP
from sdlbfgs.run_folder.folder import NO_MATRIX
from sdlbfgs.training.config.schema import WarmStart
from sdlbfgs.training.methods.automatic import AutomaticMethod
from sdlbfgs.training.methods.base import Method, Setting
from sdlbfgs.training.methods.full_batch import FullBatchMethod, Lbfgs
from sdlbfgs.training.methods.least_squares import GaussNewtonMethod
from sdlbfgs.training.methods.muon import MuonAndAdamW
from sdlbfgs.training.methods.own import OwnRecipe
from sdlbfgs.training.methods.schedules import inverse

StepSize = Annotated[float, Field(gt=0, le=1e30)]  # the classes allow 0 too, for the sake of schedulers
Decay = Annotated[float, Field(ge=0, lt=1)]  # of a running mean
_WARM_START_BATCHES = 2  # a random stream of the run's seed, apart from the method's


def _checked_by(optimizer_class: Callable[..., torch.optim.Optimizer]) -> AfterValidator:
    """Returns a validator that tries a key's value on the class, as its argument of the same name."""

    def check(value: Any, field: ValidationInfo) -> Any:
        try:
            optimizer_class([torch.zeros(1, requires_grad=True)], **{str(field.field_name): value})
        except ValueError as refusal:
            rule = str(refusal).partition("; got")[0]  # the config's message shows the value itself
            raise PydanticCustomError("refused", "{rule}", {"rule": rule.removesuffix(".")}) from refusal
        return value

    return AfterValidator(check)


def warm_start(setting: Setting, keys: WarmStart) -> Method:
    """Returns the paper's start for variance reduction, which is SGD with a step of lr / k."""
    warm_setting = replace(
        setting,
        schedule=inverse(),
        batch_size=keys.batch_size,
        accumulates=1,
        steps_a_pass=0,
        random_stream=_WARM_START_BATCHES,
    )
    return Method(warm_setting, torch.optim.SGD(setting.for_optimizer(), keys.lr))


def own(setting: Setting) -> Method:
    return OwnRecipe(setting)


def sdlbfgs_auto(setting: Setting) -> Method:
    return AutomaticMethod(setting)


def sgd(
    setting: Setting,
    lr: StepSize,
    momentum: Decay = 0.0,
    dampening: Annotated[float, Field(ge=0, le=1)] = 0.0,
    nesterov: bool = False,
    weight_decay: NonNegativeFloat = 0.0,
) -> Method:
    if nesterov and (dampening or not momentum):
        raise UserError("optimizer.nesterov=true needs momentum, and no dampening. Add optimizer.momentum=0.9.")
    return Method(setting, torch.optim.SGD(setting.for_optimizer(), lr, momentum, dampening, weight_decay, nesterov))


def adam(
    setting: Setting,
    lr: StepSize,
    betas: tuple[Decay, Decay] = (0.9, 0.999),
    eps: NonNegativeFloat = 1e-8,
    weight_decay: NonNegativeFloat = 0.0,
    amsgrad: bool = False,
) -> Method:
    optimizer = torch.optim.Adam(
        setting.for_optimizer(), lr, betas, eps, weight_decay, amsgrad, fused=_may_fuse(setting)
    )
    return Method(setting, optimizer)


def adamw(
    setting: Setting,
    lr: StepSize,
    weight_decay: NonNegativeFloat,
    betas: tuple[Decay, Decay] = (0.9, 0.999),
    eps: NonNegativeFloat = 1e-8,
    amsgrad: bool = False,
) -> Method:
    optimizer = torch.optim.AdamW(
        setting.for_optimizer(), lr, betas, eps, weight_decay, amsgrad, fused=_may_fuse(setting)
    )
    return Method(setting, optimizer)


def muon(
    setting: Setting,
    lr: StepSize,
    weight_decay: NonNegativeFloat,
    momentum: Decay = 0.95,
    nesterov: bool = True,
    ns_steps: Annotated[int, Field(gt=0, lt=100)] = 5,
    ns_coefficients: tuple[float, float, float] = (3.4445, -4.775, 2.0315),
    adjust_lr_fn: Literal["match_rms_adamw", "original"] = "match_rms_adamw",
    betas: tuple[Decay, Decay] = (0.9, 0.999),
    eps: NonNegativeFloat = 1e-8,
) -> Method:
    muon_options = {
        "momentum": momentum,
        "nesterov": nesterov,
        "ns_steps": ns_steps,
        "ns_coefficients": ns_coefficients,
        "adjust_lr_fn": adjust_lr_fn,
    }
    adamw_options = {"betas": betas, "eps": eps}
    optimizer = MuonAndAdamW(setting.module, setting.for_optimizer(), lr, weight_decay, muon_options, adamw_options)
    method = Method(setting, optimizer)
    if not optimizer.hidden:
        method.remark = NO_MATRIX
    return method


def autosoap(setting: Setting, lr: StepSize | None, weight_decay: Annotated[float, _checked_by(AutoSOAP)]) -> Method:
    return Method(setting, AutoSOAP(setting.for_optimizer(), lr, weight_decay=weight_decay))


def lbfgs(setting: Setting, lr: StepSize, history_size: Annotated[int, Field(gt=0, le=MAX_HISTORY_SIZE)]) -> Method:
    return FullBatchMethod(setting, Lbfgs(setting.objective.weights, lr, history_size))


def ssbroyden(
    setting: Setting, lr: StepSize, history_size: Annotated[int, Field(le=MAX_HISTORY_SIZE), _checked_by(SSBroyden)]
) -> Method:
    with _refusing():
        optimizer = SSBroyden(setting.objective.weights, lr, max_iter=1, max_eval=2**31, history_size=history_size)
    return FullBatchMethod(setting, optimizer)


def levenberg_marquardt(setting: Setting) -> Method:
    if setting.objective.ranks.size > 1:
        raise UserError("optimizer=levenberg_marquardt runs in one process. Set trainer.devices=1, or use ssbroyden.")
    return FullBatchMethod(setting, LevenbergMarquardt(setting.objective.weights, max_iter=1))


def gauss_newton(setting: Setting) -> Method:
    if setting.objective.ranks.size > 1:
        raise UserError("optimizer=gauss_newton runs in one process. Set trainer.devices=1, or use autosoap.")
    return GaussNewtonMethod(setting)


def svrg(setting: Setting, lr: StepSize, inner_steps: PositiveInt | None) -> Method:
    return _with_snapshots(setting, SVRG(setting.for_optimizer(), lr), inner_steps)


def sdbfgs(setting: Setting, lr: StepSize) -> Method:
    with _refusing():
        return Method(setting, SdBFGS(setting.for_optimizer(), lr))


def sdlbfgs(
    setting: Setting,
    lr: StepSize,
    history_size: Annotated[int, _checked_by(SdLBFGS)],
    delta: Annotated[float, _checked_by(SdLBFGS)],
    damping: Annotated[str, _checked_by(SdLBFGS)],
    adaptive: bool = False,
    initial_matrix: Annotated[str | None, _checked_by(SdLBFGS)] = None,
) -> Method:
    with _refusing():
        optimizer = SdLBFGS(setting.for_optimizer(), lr, history_size, delta, damping, adaptive, initial_matrix)
    return Method(setting, optimizer)


def sdlbfgs_vr(
    setting: Setting,
    lr: StepSize,
    history_size: Annotated[int, _checked_by(SdLBFGSVR)],
    delta: Annotated[float, _checked_by(SdLBFGSVR)],
    damping: Annotated[str, _checked_by(SdLBFGSVR)],
    estimator: Annotated[str, _checked_by(SdLBFGSVR)],
    inner_steps: PositiveInt | None,
    adaptive: bool = False,
    initial_matrix: Annotated[str | None, _checked_by(SdLBFGSVR)] = None,
) -> Method:
    with _refusing():
        optimizer = SdLBFGSVR(
            setting.for_optimizer(), lr, history_size, delta, damping, estimator, adaptive, initial_matrix
        )
    return _with_snapshots(setting, optimizer, inner_steps)


@contextmanager
def _refusing() -> Iterator[None]:
    """Passes on a class's refusal of a combination of options, or of the model's size, as the user's error."""
    try:
        yield
    except (ValueError, MemoryError) as refusal:
        raise UserError(str(refusal)) from refusal


def _with_snapshots(setting: Setting, optimizer: torch.optim.Optimizer, inner_steps: int | None) -> Method:
    """Returns a method that takes a snapshot every `inner_steps` steps, or else once a pass."""
    setting.require_finite_sum()
    return Method(setting, optimizer, inner_steps or setting.steps_a_pass)


def _may_fuse(setting: Setting) -> bool:
    """Tells whether Adam may be fused. Under 16-mixed precision, Lightning refuses to clip a fused one's gradients."""
    return not setting.scaler
