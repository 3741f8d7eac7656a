"""Loops that would go wrong without a word, for every class that takes a closure."""

import gc
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_, parameters_to_vector

import sdlbfgs
from sdlbfgs import SVRG, AutoSOAP, NonFiniteWarning, RandomIterate, SdBFGS, SdLBFGS, SdLBFGSVR, SSBroyden
from sdlbfgs.optim.auto.controller import Controller
from sdlbfgs.optim.auto.minimize import _CountedLoss

PAPERS = [SdLBFGS, SdLBFGSVR, SdBFGS, SVRG]
WITH_CLOSURES = [*PAPERS, SSBroyden]


def run(optimizer, loss, steps, after_backward=lambda: None, zeroes=True):
    def closure():
        if zeroes:
            optimizer.zero_grad()
        (value := loss()).backward()
        after_backward()
        return value

    for k in range(steps):
        if k % 5 == 0 and hasattr(optimizer, "snapshot"):
            optimizer.snapshot(closure)
        optimizer.step(closure)


@pytest.mark.parametrize("cls", [*WITH_CLOSURES, AutoSOAP])
def test_a_nan_loss_with_a_finite_gradient_is_skipped(cls):
    x = torch.tensor([-1.0], requires_grad=True)
    optimizer = cls([x])
    if hasattr(optimizer, "snapshot"):
        run(optimizer, x.sum, 1)
    before = x.item()
    with pytest.warns(NonFiniteWarning):
        optimizer.step(lambda: (optimizer.zero_grad(), (loss := x.log().sum()).backward(), loss)[-1])
    assert x.item() == before


def test_a_step_that_ends_on_a_nan_loss_is_undone_and_ten_of_them_name_the_remedy():
    x = torch.ones(1, requires_grad=True)
    with pytest.warns(RuntimeWarning) as seen:
        run(SdLBFGS([x], adaptive=False), lambda: (50 * x - x.log()).sum(), 30)
    assert x.item() == 1
    assert sum("SSBroyden" in str(each.message) for each in seen) == 1


def test_a_loss_that_runs_away_gets_one_warning():
    x = torch.tensor([-1.2, 1], dtype=torch.float64, requires_grad=True)
    with pytest.warns(RuntimeWarning) as seen:
        run(SdLBFGS([x], adaptive=False), lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 200)
    assert ["far above its start" in str(each.message) for each in seen if "SSBroyden" in str(each.message)] == [True]


@pytest.mark.filterwarnings("error")
def test_clipping_scales_both_gradients_of_a_pair_by_the_first_ones_factor():
    clipped, scaled = (torch.tensor([3.0, -2.0], dtype=torch.float64, requires_grad=True) for _ in range(2))
    ours, by_hand = SdLBFGS([clipped]), SdLBFGS([scaled])
    for _ in range(10):
        run(ours, lambda: clipped.cosh().sum(), 1, partial(clip_grad_norm_, [clipped], 0.5))
        factor = min(0.5 / (scaled.sinh().norm().item() + 1e-6), 1)
        run(by_hand, lambda factor=factor: factor * scaled.cosh().sum(), 1)
    torch.testing.assert_close(clipped, scaled)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cls", WITH_CLOSURES)
def test_a_clipped_run_converges(cls):
    x = torch.tensor([1.0, -0.5, 0.2], requires_grad=True)
    run(cls([x]), lambda: x.cosh().sum(), 200, partial(clip_grad_norm_, [x], 0.1))
    assert x.abs().max() < 0.01


def test_clipping_that_cannot_be_undone_gets_one_warning():
    x = torch.tensor([3.0, 0.4], requires_grad=True)
    with pytest.warns(RuntimeWarning, match="clip") as seen:
        run(SdLBFGS([x], lr=0.5), lambda: x.square().sum(), 10, partial(clip_grad_value_, [x], 1))
    assert len(seen) == 1


@pytest.mark.parametrize("cls", WITH_CLOSURES)
def test_clipping_does_not_hide_accumulation(cls):
    x = torch.ones(3, requires_grad=True)
    with pytest.raises(RuntimeError, match="zero_grad"):
        run(cls([x]), lambda: x.square().sum(), 2, partial(clip_grad_norm_, [x], 1), zeroes=False)


def normalized_network():
    return nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3, affine=False), nn.Linear(3, 1))


def batches_tracked(model):
    return [buffer.item() for name, buffer in model.named_buffers() if "tracked" in name]


COMPILE = partial(torch.compile, backend="eager")
WITHOUT_HOOKS = {
    "compile": COMPILE,
    "compiled function": lambda model: COMPILE(lambda inputs: model(inputs)),
    "script": torch.jit.script,
    "scripted method": lambda model: torch.jit.script(model).forward,
    "trace": lambda model: torch.jit.trace(model, torch.randn(16, 2), check_trace=False),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cls", [SdLBFGSVR, partial(SSBroyden, max_iter=2)])
@pytest.mark.parametrize("is_frozen", [False, True], ids=["collected", "after gc.freeze"])
@pytest.mark.parametrize("wrap", WITHOUT_HOOKS)
def test_batch_norm_advances_once_a_step_where_hooks_do_not_run(wrap, is_frozen, cls):
    torch.compiler.reset()  # or so many models would pass its limit of compilations, and run uncompiled
    inputs = torch.randn(16, 2)
    model = normalized_network()
    forward = WITHOUT_HOOKS[wrap](model)
    model[1].reset_running_stats()  # tracing has run it
    if is_frozen:
        gc.freeze()
    run(cls(model.parameters()), lambda: forward(inputs).square().mean(), 4)
    assert batches_tracked(model) == [4]


@pytest.mark.filterwarnings("ignore")
def test_batch_norm_advances_once_a_step_in_a_scripted_backbone_that_is_not_trained():
    inputs = torch.randn(16, 2)
    backbone = torch.jit.script(normalized_network())
    head = nn.Linear(1, 1)
    run(SdLBFGS(head.parameters()), lambda: head(backbone(inputs)).square().mean(), 4)
    assert batches_tracked(backbone) == [4]


@pytest.mark.filterwarnings("ignore")
def test_batch_norm_advances_once_a_step_in_a_model_that_is_a_global_variable():
    names = {"model": torch.jit.script(normalized_network()), "inputs": torch.randn(16, 2)}
    gc.freeze()
    run(SdLBFGS(names["model"].parameters()), eval("lambda: model(inputs).square().mean()", names), 4)
    assert batches_tracked(names["model"]) == [4]


def test_models_that_the_closure_reaches_and_does_not_run_are_left_alone():
    inputs = torch.randn(16, 2)
    models = {"trained": nn.Linear(2, 1), "other": normalized_network(), "lazy": nn.LazyBatchNorm1d()}
    models["meta"] = nn.BatchNorm1d(2, device="meta")
    with torch.inference_mode():
        models["inference"] = nn.BatchNorm1d(2)
    pending = models["other"](inputs).sum()
    run(SdLBFGS(models["trained"].parameters()), lambda: models["trained"](inputs).square().mean(), 2)
    pending.backward()  # it raises if the statistics have been written to
    assert batches_tracked(models["other"]) == [1]


@pytest.mark.parametrize("cls", WITH_CLOSURES)
def test_a_groups_weight_decay_is_applied_as_adams(cls):
    a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
    run(
        cls([{"params": [a], "weight_decay": 1.0}, {"params": [b]}]),
        lambda: ((a - 1) ** 2 + (b - 1) ** 2).sum() / 2,
        99,
    )
    assert a.item() == pytest.approx(0.5, abs=0.01)
    assert b.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("cls", "setting"), [(SdLBFGS, {"weight_decay": 1.0}), (SSBroyden, {"bounds": (0, 0.5)})], ids=["decay", "bounds"]
)
def test_a_lazy_layer_that_never_runs_leaves_other_groups_their_settings(cls, setting):
    x = torch.zeros(1, requires_grad=True)
    optimizer = cls([{"params": nn.LazyLinear(1).parameters()}, {"params": [x], **setting}])
    run(optimizer, lambda: (x - 1).square().sum() / 2, 60)
    assert x.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("cls", [*WITH_CLOSURES, AutoSOAP])
def test_maximize_is_refused(cls):
    with pytest.raises(ValueError, match="Negate"):
        cls([{"params": [torch.zeros(1, requires_grad=True)], "maximize": True}])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cls", [*WITH_CLOSURES, AutoSOAP])
def test_a_closure_that_returns_none_and_makes_no_gradient_skips_its_batch(cls):
    model = nn.Linear(2, 1)
    run(optimizer := cls(model.parameters()), lambda: model(torch.ones(2)).square().sum(), 1)
    before = parameters_to_vector(model.parameters())
    assert optimizer.step(optimizer.zero_grad) is None
    assert torch.equal(parameters_to_vector(model.parameters()), before)


@pytest.mark.parametrize("cls", WITH_CLOSURES)
def test_a_step_without_a_closure_names_autosoap(cls):
    with pytest.raises(TypeError, match=r"needs a closure.*AutoSOAP") as caught:
        cls([torch.zeros(1, requires_grad=True)]).step()
    assert "full precision" not in str(caught.value)


def test_theory_needs_no_import_of_its_own(monkeypatch):
    monkeypatch.delitem(vars(sdlbfgs), "theory", raising=False)
    assert sdlbfgs.theory.output_weight(1, 2) > 0


def test_a_later_format_is_refused():
    weights = [torch.zeros(1, requires_grad=True)]
    for part in (RandomIterate(weights), Controller(weights, _CountedLoss(print, weights, 1, 1), 0)):
        with pytest.raises(ValueError, match="Upgrade sdlbfgs"):
            part.load_state_dict(part.state_dict() | {"format_version": 9})
