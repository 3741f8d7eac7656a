"""What every optimizer class must do in anyone's training loop."""

import copy
import io
import pickle
import weakref
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.nn.modules import module as torch_module
from torch.nn.utils import parameters_to_vector
from torch.utils._pytree import tree_leaves

from sdlbfgs import (
    SVRG,
    AutoSOAP,
    LevenbergMarquardt,
    NonFiniteWarning,
    SdBFGS,
    SdLBFGS,
    SdLBFGSVR,
    SSBroyden,
    StochasticGaussNewton,
)

PAPERS = {
    "SdLBFGS": partial(SdLBFGS, history_size=4, delta=1),
    "SdLBFGS-powell": partial(SdLBFGS, history_size=4, damping="powell"),
    "SdLBFGSVR": partial(SdLBFGSVR, history_size=4, delta=1),
    "SdLBFGSVR-sarah": partial(SdLBFGSVR, history_size=4, damping="powell", estimator="sarah"),
    "SdLBFGS-adaptive": partial(SdLBFGS, history_size=0, adaptive=True),
    "SdLBFGSVR-adaptive": partial(SdLBFGSVR, history_size=4, adaptive=True),
    "SdLBFGS-diagonal": partial(SdLBFGS, history_size=4, initial_matrix="diagonal"),
    "SdLBFGSVR-scalar": partial(SdLBFGSVR, history_size=4, initial_matrix="scalar"),
    "SdBFGS": SdBFGS,
    "SVRG": SVRG,
}
WITH_CLOSURES = PAPERS | {
    "SSBroyden": partial(SSBroyden, max_iter=2, history_size=3),
    "LevenbergMarquardt": lambda params, lr: LevenbergMarquardt(params, max_iter=1),
    "StochasticGaussNewton": lambda params, lr: StochasticGaussNewton(params),
}
CLASSES = WITH_CLOSURES | {"AutoSOAP": AutoSOAP, "AutoSOAP-no-lr": lambda params, lr: AutoSOAP(params)}
INPUTS = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS.sum(dim=1, keepdim=True).tanh()


@pytest.fixture(params=CLASSES)
def make(request):
    torch.manual_seed(0)
    return partial(CLASSES[request.param], lr=0.05)


def only(classes):
    """Limits a test to these classes, for a rule that does not apply to all."""
    return pytest.mark.parametrize("make", classes, indirect=True)


def network(*middle):
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 1))


def loss_of(model):
    return lambda rows: mse_loss(model(INPUTS[rows].to(model[0].weight)).float(), TARGETS[rows])


def closure_of(optimizer, loss, rows=slice(None)):
    def closure():
        optimizer.zero_grad()
        (value := loss(rows)).backward()
        return value

    return closure


def train(optimizer, loss, steps, first=0):
    for k in range(first, first + steps):
        if k % 5 == 0 and hasattr(optimizer, "snapshot"):
            optimizer.snapshot(closure_of(optimizer, loss))
        optimizer.step(closure_of(optimizer, loss, slice(k % 2 * 32, k % 2 * 32 + 32)))


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


def assert_improves(optimizer, loss, steps=20, first=0):
    before = loss(slice(None))
    train(optimizer, loss, steps, first)
    assert loss(slice(None)) < 0.8 * before


@only(PAPERS)
def test_each_group_has_its_own_step_size(make):
    a, b, c = (torch.ones(2, requires_grad=True) for _ in range(3))
    optimizer = make([{"params": [a]}, {"params": [b], "lr": 0.25}, {"params": [c], "lr": 0}])
    train(optimizer, lambda _: (a**2 + b**2 + c**2).sum(), 1)
    slope = 0.2 if optimizer.defaults.get("adaptive") else 2  # by which the first direction is a fifth of the weights
    if optimizer.defaults.get("initial_matrix"):
        slope *= 4 / 1.3**0.5  # the first size is five times lr, but at most 1, and M is (1 + 0.3)^-1/2
    torch.testing.assert_close(torch.cat((a, b, c)), 1 - slope * torch.tensor([0.05, 0.05, 0.25, 0.25, 0, 0]))
    train(optimizer, lambda _: (a**2 + b**2 + c**2 + a * c).sum(), 8, first=1)
    assert c.tolist() == [1, 1]
    assert (a < 0.9).all()


def test_a_group_with_no_step_size_stays(make):
    a, b = (torch.ones(2, requires_grad=True) for _ in range(2))
    train(make([{"params": [a]}, {"params": [b], "lr": 0}]), lambda _: (a**2 + (a + b) ** 2).sum(), 30)
    assert b.tolist() == [1, 1]
    assert (a < 0.9).all()


def test_a_group_joins_or_a_layer_thaws_mid_run(make):
    model = network()
    model[0].bias.requires_grad_(False)
    optimizer = make(model[0].parameters())
    train(optimizer, loss_of(model), 3)
    before = copy.deepcopy(model)
    optimizer.add_param_group({"params": model[2].parameters(), "lr": 0.03})
    model[0].bias.requires_grad_(True)
    assert_improves(optimizer, loss_of(model), first=3)
    assert (weights(model) != weights(before)).all()


def test_schedulers_and_hooks(make):
    model, events = network(), []
    optimizer = make(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: events.append(weights(model)))
    optimizer.register_step_post_hook(lambda *_: events.append(weights(model)))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: k % 2)
    for k in range(6):
        train(optimizer, loss_of(model), 1, first=k)
        scheduler.step()
    assert [torch.equal(*events[k : k + 2]) for k in range(0, len(events), 2)] == [True, False] * 3


def through_state_dict(make, model, optimizer):
    file, twin = io.BytesIO(), copy.deepcopy(model)
    torch.save(optimizer.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert state["format_version"] == 2
    (restored := make(twin.parameters(), lr=9.0)).load_state_dict(state)
    return twin, restored


@pytest.mark.parametrize("steps", [0, 2, 7])
@pytest.mark.parametrize(
    "duplicate",
    [through_state_dict, lambda _, *pair: copy.deepcopy(pair), lambda _, *pair: pickle.loads(pickle.dumps(pair))],
    ids=["state_dict", "deepcopy", "pickle"],
)
def test_a_copy_goes_on_bit_for_bit(make, duplicate, steps):
    model = network()
    optimizer = make(model.parameters())
    train(optimizer, loss_of(model), steps)
    twin, restored = duplicate(make, model, optimizer)
    train(optimizer, loss_of(model), 9, first=steps)
    train(restored, loss_of(twin), 9, first=steps)
    assert torch.equal(weights(model), weights(twin))
    assert getattr(restored, "damped", 0) == getattr(optimizer, "damped", 0)


def test_a_foreign_state_is_refused_by_name(make):
    optimizer = make(network().named_parameters())
    wider = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2))
    refusals = [
        (make(wider.parameters()).state_dict(), r"2\.weight has shape \[1, 4\], and the state has shape \[2, 4\]"),
        (make(wider[0].parameters()).state_dict(), r"2\.weight .* no such parameter"),
        (make(network(nn.Linear(4, 1)).parameters()).state_dict(), "another model"),
        (torch.optim.Adam(network().parameters()).state_dict(), "another optimizer"),
        (optimizer.state_dict() | {"format_version": 3}, "Upgrade sdlbfgs"),
    ]
    for state, message in refusals:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)


def test_the_state_has_the_same_keys_and_shapes_from_the_first_step_on(make):
    model = network()
    optimizer, forms = make(model.parameters()), []
    for first in range(0, 12, 4):
        train(optimizer, loss_of(model), 4 if first else 1, first)
        forms.append(
            [{key: getattr(v, "shape", ()) for key, v in optimizer.state[p].items()} for p in model.parameters()]
        )
    assert forms[0] == forms[1] == forms[2]
    assert all(forms[0])


@pytest.mark.parametrize("action", ["clear", "offload", "offload in place"])
def test_the_state_can_be_cleared_or_moved(make, action):
    model = network()
    train(optimizer := make(model.parameters()), loss_of(model), 5)
    if action == "clear":
        optimizer.state.clear()
        other = make((twin := copy.deepcopy(model)).parameters())
    else:
        twin, other = copy.deepcopy((model, optimizer))
    for entry in optimizer.state.values():
        for key in [key for key, value in entry.items() if torch.is_tensor(value)]:
            if action == "offload":
                entry[key] = entry[key].clone()
            else:
                entry[key].data = entry[key].clone()
    for _ in range(2):
        train(optimizer, loss_of(model), 5, first=5)
        train(other, loss_of(twin), 5, first=5)
        torch.testing.assert_close(optimizer.state_dict()["state"], other.state_dict()["state"], rtol=0, atol=0)
    assert torch.equal(weights(model), weights(twin))


@only(WITH_CLOSURES)
def test_clearing_the_state_frees_its_memory(make):
    train(optimizer := make((model := network()).parameters()), loss_of(model), 2)
    engine = weakref.ref(optimizer._current_engine())
    assert engine()
    optimizer.state.clear()
    assert engine() is None


def test_a_saved_state_is_a_copy_and_needs_no_trainable_parameter(make):
    train(optimizer := make((model := network()).parameters()), loss_of(model), 3)
    twin = copy.deepcopy(model.requires_grad_(False))
    saved = optimizer.state_dict()
    train(optimizer, loss_of(model.requires_grad_()), 3, first=3)
    (restored := make(twin.parameters())).load_state_dict(saved)
    train(restored, loss_of(twin.requires_grad_()), 3, first=3)
    assert torch.equal(weights(model), weights(twin))


def test_hooks_see_the_whole_state(make):
    train(optimizer := make((model := network()).parameters()), loss_of(model), 3)
    optimizer.register_state_dict_post_hook(lambda _, state: {"packed": pickle.dumps(state)})
    restored = make((twin := copy.deepcopy(model)).parameters())
    restored.register_load_state_dict_pre_hook(lambda _, state: pickle.loads(state["packed"]))
    restored.load_state_dict(packed := optimizer.state_dict())
    assert list(packed) == ["packed"]
    train(optimizer, loss_of(model), 3, first=3)
    train(restored, loss_of(twin), 3, first=3)
    assert torch.equal(weights(model), weights(twin))


def test_lazy_layers_may_get_their_shapes_in_the_first_step(make):
    ends = []
    for is_early in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.LazyLinear(4), nn.Tanh(), nn.LazyLinear(1))
        if not is_early:
            model(INPUTS)
        (optimizer := make(model.parameters())).load_state_dict(optimizer.state_dict())
        train(optimizer, lambda rows, model=model: mse_loss(model(INPUTS[rows]), TARGETS[rows]), 4)
        ends.append(weights(model))
    assert torch.equal(*ends)


def test_awkward_parameters(make):
    frozen, unused, empty = torch.ones(2), torch.ones(2, requires_grad=True), torch.ones(0, requires_grad=True)
    strided, complex_ = torch.ones(3, 2).T.requires_grad_(), torch.ones(2, dtype=torch.cfloat, requires_grad=True)
    table, tied = nn.Embedding(4, 2, sparse=True), nn.Sequential(*[nn.Linear(3, 3)] * 2)
    optimizer = make([complex_, frozen, unused, empty, strided, table.weight, *tied.parameters()])

    def terms(rows):
        parts = strided * frozen[:, None], (complex_ - 1j).abs(), table(torch.tensor([0, 2])), tied(INPUTS[rows])
        return torch.stack([part.square().mean() for part in parts])

    before = terms(slice(None))
    train(optimizer, lambda rows: terms(rows).sum(), 30)
    assert (terms(slice(None)) < 0.8 * before).all()
    assert frozen.tolist() == unused.tolist() == [1, 1]
    assert not strided.is_contiguous()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_weights_get_float32_algebra(make, dtype):
    model = network().to(dtype)
    optimizer = make(model.parameters())
    assert_improves(optimizer, loss_of(model))
    dtypes = {leaf.dtype for leaf in tree_leaves(optimizer.state_dict()) if torch.is_tensor(leaf)}
    assert weights(model).dtype == dtype
    assert torch.float32 in dtypes
    assert dtype not in dtypes


def test_autocast_covers_the_closure_and_not_the_algebra(make):
    inside, outside = network(), network()
    outside.load_state_dict(inside.state_dict())
    with torch.autocast("cpu"):
        train(make(outside.parameters()), loss_of(outside), 8)
    train(make(inside.parameters()), torch.autocast("cpu")(loss_of(inside)), 8)
    assert torch.equal(weights(inside), weights(outside))


@pytest.mark.parametrize("change", ["clamp", "load", "double"])
def test_a_step_starts_from_the_weights_as_the_user_left_them(make, change):
    model, seen = network(), []
    optimizer = make(model.parameters())
    train(optimizer, loss_of(model), 3)
    if change == "clamp":
        model[0].weight.detach().clamp_(-0.1, 0.1)
    else:
        model.double() if change == "double" else model.load_state_dict(network().state_dict())
    left = weights(model)
    train(optimizer, lambda rows: seen.append(weights(model)) or loss_of(model)(rows), 1, first=3)
    assert torch.equal(seen[0], left)
    assert_improves(optimizer, loss_of(model), first=4)


@only(WITH_CLOSURES)
def test_dropout_repeats_within_a_step_and_not_between_steps(make):
    model, masks = network(nn.Dropout(0.5)), []
    optimizer = make(model.parameters())
    train(optimizer, loss_of(model), 1)
    model[1].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    train(optimizer, loss_of(model), 1, first=1)
    first = list(masks)
    masks.clear()
    train(optimizer, loss_of(model), 1, first=2)
    second = masks
    assert len(first) > 1
    assert all(torch.equal(mask, step[0]) for step in (first, second) for mask in step)
    assert not torch.equal(first[0], second[0])


def test_batch_norm_advances_once_a_step(make):
    model = network(nn.BatchNorm1d(4))
    optimizer = make(model.parameters())
    for k in range(7):
        twin = copy.deepcopy(model)
        twin(INPUTS[k % 2 * 32 :][:32])
        train(optimizer, loss_of(model), 1, first=k)
        torch.testing.assert_close(dict(model.named_buffers()), dict(twin.named_buffers()), rtol=0, atol=0)


def test_a_model_without_such_layers_runs_without_hooks(make):
    model, hooked = network(), []
    optimizer = make(model.parameters())
    train(optimizer, loss_of(model), 2)
    train(
        optimizer, lambda rows: hooked.append(len(torch_module._global_forward_pre_hooks)) or loss_of(model)(rows), 5, 2
    )
    assert set(hooked) == {0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("loss", "steps"),
    [(lambda x: 0 * x @ x, 10), (torch.sum, 30), (lambda x: (x - 1).square().sum(), 400), (lambda x: x @ x, 1200)],
    ids=["zero gradient", "linear", "converged", "underflow"],
)
def test_degenerate_losses_give_no_nan(make, loss, steps):
    x = torch.tensor([2.0, -3.0], requires_grad=True)
    before, optimizer = loss(x), make([x], lr=0.4)
    is_refused = loss is torch.sum and isinstance(optimizer, LevenbergMarquardt | StochasticGaussNewton)
    with pytest.raises(RuntimeError, match="sum of squares") if is_refused else nullcontext():
        train(optimizer, lambda _: loss(x), steps)
    assert x.isfinite().all()
    assert loss(x) <= before


@pytest.mark.parametrize("fault", ["raises", "nan", "inf"])
def test_a_step_is_all_or_nothing(make, fault):
    model = network()
    optimizer = make(model.parameters())
    train(optimizer, loss_of(model), 7)
    twin, untouched = copy.deepcopy((model, optimizer))

    def faulty(rows, countdown):
        if next(countdown):
            return loss_of(model)(rows)
        if fault == "raises":
            raise KeyboardInterrupt
        return loss_of(model)(rows) * float(fault)

    attempts = [(optimizer.step, call) for call in range(getattr(optimizer, "next_closure_calls", 1))]
    for method, call in [*attempts, (optimizer.snapshot, 0)] if hasattr(optimizer, "snapshot") else attempts:
        with pytest.raises(KeyboardInterrupt) if fault == "raises" else pytest.warns(NonFiniteWarning):
            method(closure_of(optimizer, partial(faulty, countdown=iter(range(call, -9, -1)))))
        assert torch.equal(weights(model), weights(twin))
    train(optimizer, loss_of(model), 5, first=7)
    train(untouched, loss_of(twin), 5, first=7)
    assert torch.equal(weights(model), weights(twin))


def test_a_closure_may_accumulate_gradients(make):
    whole = network().double()
    pieces = copy.deepcopy(whole)

    def in_halves(rows):
        first, second = torch.arange(64)[rows].chunk(2)
        (half := loss_of(pieces)(first) / 2).backward()
        return half.detach() + loss_of(pieces)(second) / 2

    train(make(whole.parameters()), loss_of(whole), 6)
    train(make(pieces.parameters()), in_halves, 6)
    torch.testing.assert_close(weights(whole), weights(pieces), rtol=0, atol=1e-4)


@only(WITH_CLOSURES)
def test_misuse_names_the_remedy(make):
    model = network()
    optimizer, loss = make(model.parameters()), loss_of(model)
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    if hasattr(optimizer, "snapshot"):
        with pytest.raises(RuntimeError, match=r"Call optimizer\.snapshot"):
            optimizer.step(closure_of(optimizer, loss))
        optimizer.snapshot(closure_of(optimizer, loss))
    with pytest.raises(RuntimeError, match="backward"):
        optimizer.step(lambda: optimizer.zero_grad() or loss(slice(None)))
    with pytest.raises(RuntimeError, match="zero_grad"):
        for _ in range(2):  # SVRG's first step after a snapshot makes one call only
            optimizer.step(lambda: (value := loss(slice(None))).backward() or value)


@only([*PAPERS, "SSBroyden", "AutoSOAP"])
def test_a_bad_step_size_is_named(make):
    model = network()
    for lr in (-1, float("nan"), "0.1"):
        with pytest.raises(ValueError, match="lr must"):
            make(model.parameters(), lr=lr)


@pytest.mark.parametrize("option", [{"history_size": -1}, {"delta": 0}, {"damping": "none"}, {"estimator": "saga"}])
def test_a_bad_argument_is_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        SdLBFGSVR(network().parameters(), **option)
