import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from oracles import Soap
from torch import nn
from torch.nn.functional import mse_loss
from torch.nn.utils import parameters_to_vector
from torch.optim.lr_scheduler import LambdaLR

from sdlbfgs import AutoSOAP, NonFiniteWarning
from sdlbfgs.optim.curvature import blocks


def network(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)).to(dtype)


def loss_on(model, seed, count=32):
    inputs = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed)).to(next(model.parameters()))
    return mse_loss(model(inputs), (inputs[:, :1] * inputs[:, 1:2]).sin() + inputs[:, 2:3])


def train(model, optimizer, steps, first=0, scheduler=None, scale=lambda k: 1):
    """Returns the loss on new examples."""
    for k in range(first, first + steps):
        optimizer.zero_grad()
        (loss_on(model, k) * scale(k)).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return loss_on(model, 10**6, 2000).item()


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


@pytest.fixture(scope="module")
def plain():
    """The model, the step size and the loss of a run with nothing in its way."""
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=300)
    loss = train(model, optimizer, 300)
    return model, optimizer.step_size, loss


def test_with_identity_bases_it_is_adamw(monkeypatch):
    """The stated differences: the second beta is 0.95, and a floor relative to the layer takes the place of eps."""
    monkeypatch.setattr(blocks, "LONGEST_SIDE", 1)
    monkeypatch.setattr(blocks, "FLOOR", 0)
    ours, theirs = (nn.ModuleList(nn.Linear(4, 1).double() for _ in range(3)) for _ in range(2))
    theirs.load_state_dict(ours.state_dict())
    adamw = torch.optim.AdamW(theirs.parameters(), 0.01, (0.9, 0.95), eps=0, weight_decay=0.3)
    for experts, optimizer in ((ours, AutoSOAP(ours.parameters(), 0.01, weight_decay=0.3)), (theirs, adamw)):
        for k in range(40):  # the experts are one stack at first, and then each sits out steps of its own
            optimizer.zero_grad()
            for number, expert in enumerate(experts):
                if k < 5 or k % (number + 2):
                    loss_on(expert, k).backward()
            optimizer.step()
    torch.testing.assert_close(weights(ours), weights(theirs), atol=1e-12, rtol=0)


def test_with_bases_it_equals_the_plain_transcription():
    layers, rng = [nn.Conv1d(1, 4, 3).double() for _ in range(2)], np.random.default_rng(0)
    optimizer, oracles = AutoSOAP(nn.ModuleList(layers).parameters(), 0.1), [Soap((4, 4)), Soap((4, 4))]

    def matrix(layer):
        return torch.cat((layer.weight[:, 0], layer.bias[:, None]), dim=1).detach().numpy()

    for _ in range(50):
        expected = []
        for layer, oracle in zip(layers, oracles, strict=True):
            gradient = rng.normal(size=(4, 4)) * [1, 2, 3, 4]
            layer.weight.grad, layer.bias.grad = torch.tensor(gradient[:, None, :3]), torch.tensor(gradient[:, 3])
            expected.append(matrix(layer) - 0.1 * oracle.direction(gradient))
        optimizer.step()
        np.testing.assert_allclose([matrix(layer) for layer in layers], expected, atol=1e-9)


def test_untuned_it_ends_below_tuned_adamw(plain):
    def by_adamw(lr):
        optimizer = torch.optim.AdamW((model := network()).parameters(), lr)
        return train(model, optimizer, 300, scheduler=LambdaLR(optimizer, lambda k: min(k / 15, (300 - k) / 285)))

    low, middle, high = map(by_adamw, (0.01, 0.03, 0.3))
    assert plain[2] < middle < min(low, high)


@pytest.mark.parametrize(
    ("factor", "scale"),
    [
        (lambda k: min(k / 60, 1), lambda k: 1),
        (lambda k: 1e-4 if k < 30 else 1, lambda k: 1),
        (lambda k: 1, lambda k: -1e4 if k == 0 else 1),
        (lambda k: 1, lambda k: 1e4 if k == 9 else 1),
        (lambda k: 1, lambda k: 1e-12),
    ],
    ids=["warm-up", "warm-up with a jump", "wild first batch", "wild tenth batch", "tiny loss"],
)
def test_the_search_is_not_fooled(plain, factor, scale):
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=300)
    loss = train(model, optimizer, 300, scheduler=LambdaLR(optimizer, factor), scale=scale)
    assert 0.3 < optimizer.step_size / plain[1] < 3 and loss < 2 * plain[2]


@pytest.mark.parametrize(("noise", "total_steps", "searches_again"), [(1, 100, False), (1, 1000, True), (0, 100, True)])
def test_a_short_noisy_run_is_not_spent_on_a_second_search(noise, total_steps, searches_again):
    torch.manual_seed(0)
    x = torch.ones(200, requires_grad=True)
    optimizer = AutoSOAP([x], total_steps=total_steps)
    while not optimizer._search.found:
        x.grad = x.detach() - torch.linspace(0.5, 0.9, 200) + noise * torch.randn(200)
        optimizer.step()
    assert optimizer._search.is_on == searches_again


@pytest.mark.parametrize("slope", [torch.clone, torch.sign])
@pytest.mark.parametrize("start", [1.0, 0.9001, 30.0])
def test_one_parameter_does_not_swing_ever_wider(slope, start):
    x = torch.tensor([start], requires_grad=True)
    optimizer = AutoSOAP([x], total_steps=400)
    for _ in range(400):
        x.grad = slope(x.detach() - 0.9)
        optimizer.step()
    assert x.item() == pytest.approx(0.9, abs=0.05)


def test_a_pretrained_model_is_not_ruined(plain):
    optimizer = AutoSOAP((model := copy.deepcopy(plain[0])).parameters(), total_steps=80)
    assert train(model, optimizer, 80, first=300) < 1.1 * plain[2]


@pytest.mark.parametrize("distance", [1e-2, 1e3])
def test_weights_that_begin_at_zero_reach_an_answer_at_any_distance(distance):
    weight, generator = torch.zeros(10, requires_grad=True), torch.Generator().manual_seed(0)
    optimizer = AutoSOAP([weight], total_steps=300)
    for _ in range(300):
        optimizer.zero_grad()
        (torch.randn(4, 10, generator=generator) @ (weight - distance)).square().mean().backward()
        optimizer.step()
    assert (weight / distance - 1).abs().max() < 0.05


@pytest.mark.parametrize("steps", [0, 12, 22, 60])
def test_a_copy_goes_on_bit_for_bit_from_within_the_search(steps):
    optimizer = AutoSOAP((model := network(torch.bfloat16)).parameters(), total_steps=100)
    train(model, optimizer, steps)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    loaded = AutoSOAP((twin := copy.deepcopy(model)).parameters(), lr=0.1)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    pairs = [(model, optimizer), (twin, loaded), pickle.loads(pickle.dumps((model, optimizer)))]
    assert len({(train(*pair, 30, first=steps), pair[1].step_size) for pair in pairs}) == 1


@pytest.mark.parametrize("beyond", [3, 300])
def test_weights_that_are_clamped_after_each_step_do_not_keep_the_search_going(beyond):
    x, target = torch.full((6,), 0.1, requires_grad=True), torch.tensor([beyond, -beyond, beyond, 0.3, 0.6, 0.5])
    optimizer = AutoSOAP([x], total_steps=200)
    for _ in range(200):
        optimizer.zero_grad()
        (x - target).square().sum().backward()
        optimizer.step()
        x.data = x.data.clamp(0, 1)  # as BoTorch does
    torch.testing.assert_close(x, target.clamp(0, 1), atol=0.01, rtol=0)


def test_steps_past_the_end_warn_once_and_still_move():
    optimizer = AutoSOAP((model := network()).parameters(), 0.01, total_steps=5)
    with warnings.catch_warnings(action="error"):
        before = train(model, optimizer, 5)
    with pytest.warns(UserWarning, match="total_steps=5") as seen:
        assert train(model, optimizer, 20, first=5) < before
    assert len(seen) == 1


def test_a_gradient_that_is_not_finite_changes_nothing_in_the_search():
    optimizer = AutoSOAP((model := network()).parameters())
    train(model, optimizer, 15)
    twin, untouched = copy.deepcopy((model, optimizer))
    with pytest.warns(NonFiniteWarning):
        train(model, optimizer, 1, scale=lambda k: torch.inf)
    assert train(model, optimizer, 30, first=15) == train(twin, untouched, 30, first=15)


def test_a_failed_eigendecomposition_does_not_end_the_run(monkeypatch):
    def fail(_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(torch.linalg, "eigh", fail)
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=100)
    assert 0.3 * train(model, optimizer, 0) > train(model, optimizer, 100)


def test_a_huge_sparse_embedding_and_a_scalar_need_no_large_matrix():
    table, scalar, rows = nn.Embedding(50_000, 4, sparse=True), torch.tensor(1.0, requires_grad=True), torch.arange(3)
    optimizer, before = AutoSOAP([table.weight, scalar], 0.1), table.weight.detach().clone()
    for _ in range(30):
        optimizer.zero_grad()
        (table(rows).square().sum() + scalar**2).backward()
        optimizer.step()
    assert table.weight[:3].norm() < 0.3 * before[:3].norm() and torch.equal(table.weight[3:], before[3:])
    states = [stack["states"][0] for stack in optimizer.state_dict()["engine"]["stacks"]]
    assert [basis.shape for state in states for basis in state["bases"].values()] == [(4, 4)] and abs(scalar) < 0.3


def test_a_compiled_model_takes_the_same_steps():
    eager, compiled = network(), torch.compile(network(), backend="eager")
    assert len({train(model, AutoSOAP(model.parameters()), 5) for model in (eager, compiled)}) == 1


def test_without_lr_a_groups_lr_is_a_factor():
    a, b = (torch.zeros(2, requires_grad=True) for _ in range(2))
    optimizer = AutoSOAP([{"params": [a]}, {"params": [b], "lr": 0.5}])
    (a + b).sum().backward()
    optimizer.step()
    assert optimizer.param_groups[0]["lr"] == 1 and (-a).tolist() == pytest.approx([optimizer.step_size] * 2)
    torch.testing.assert_close(b / a, torch.full((2,), 0.5))
    with pytest.warns(UserWarning, match="is a factor"):
        AutoSOAP([{"params": [a], "lr": 1e-3}])


@pytest.mark.parametrize("option", [{"total_steps": 0}, {"total_steps": 2.5}, {"weight_decay": -1}])
def test_a_bad_argument_is_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        AutoSOAP(network().parameters(), **option)
