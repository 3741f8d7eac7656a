import copy
import io
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import Whitening
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils import parameters_to_vector
from torch.optim.lr_scheduler import LambdaLR

from sdlbfgs import AutoSOAP, NonFiniteWarning
from sdlbfgs.optim.autosoap import whitening
from sdlbfgs.optim.curvature.eigenbasis import turned_basis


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
    """Returns the model, the step size and the loss of a run with nothing in its way."""
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=300)
    loss = train(model, optimizer, 300)
    return model, optimizer.step_size, loss


def unit_gradients(shapes, steps):
    """Yields gradients of length 1 in all, so that dividing them by their usual norm changes nothing."""
    rng = np.random.default_rng(0)
    for _ in range(steps):
        gradients = [(0.4 + rng.normal(size=shape)) * np.linspace(1, 4, shape[-1]) for shape in shapes]
        yield [gradient / np.sqrt(sum((each**2).sum() for each in gradients)) for gradient in gradients]


def test_without_momentum_a_vector_takes_the_steps_of_adamw():
    ours, theirs = (torch.ones(5, dtype=torch.float64, requires_grad=True) for _ in range(2))
    settings = {"lr": 0.01, "betas": (0.0, 0.95), "eps": 0.1, "weight_decay": 0.3}
    optimizers = AutoSOAP([ours], **settings), torch.optim.AdamW([theirs], **settings)
    for (gradient,) in unit_gradients([(5,)], 30):
        ours.grad = theirs.grad = 7 * torch.tensor(gradient)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("shape", "blocks"), [((4, 2, 2), 1), ((3, 130), 1), ((130, 3), 1), ((12, 130), 2)], ids=str)
def test_a_matrix_equals_the_plain_transcription(shape, blocks, monkeypatch):
    monkeypatch.setattr(whitening, "LARGEST_BLOCK", 6)
    monkeypatch.setattr(whitening, "layout_of", whitening.layout_of.__wrapped__)

    def turned(array):
        matrix = array.reshape(shape[0], -1)
        return matrix.T if shape[0] > matrix.shape[1] else matrix

    tensors = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for _ in range(2)]  # one stack
    optimizer, (short, long) = AutoSOAP(tensors, 0.1, betas=(0.8, 0.9), eps=0), turned(np.zeros(shape)).shape
    oracles = [[Whitening((short // blocks, long), long <= 128, 0.9, turns=2) for _ in range(blocks)] for _ in tensors]
    momenta, mean_squares, expected = [0, 0], [0, 0], np.zeros((2, short, long))
    for k, gradients in enumerate(unit_gradients([shape] * 2, 32)):
        for i, gradient in enumerate(map(turned, gradients)):
            signal = (momenta[i] ** 2).sum() / mean_squares[i] / (1 - 0.8**k) if k else 1
            momenta[i] = 0.8 * momenta[i] + 0.2 * gradient
            mean_squares[i] = 0.8 * mean_squares[i] + 0.2 * (gradient**2).sum()
            update = 0.8 * momenta[i] / (1 - 0.8 ** (k + 1)) + 0.2 * gradient
            pairs = zip(oracles[i], np.split(update, blocks), strict=True)
            direction = np.vstack([oracle.whitened(rows) for oracle, rows in pairs])
            direction /= np.sqrt((direction**2).mean(0)).clip(0.3)
            rows = np.linalg.norm(update, axis=int(shape[0] == short), keepdims=True)
            expected[i] -= 0.1 * min(signal, 1) ** 0.5 * direction * (rows / (0.5 * rows.mean())).clip(max=1)
            tensors[i].grad = torch.tensor(gradients[i])
        optimizer.step()
    np.testing.assert_allclose([turned(tensor.detach().numpy()) for tensor in tensors], expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(64, 200), (200, 64), (160, 160), (600, 700)], ids=str)
def test_a_wide_matrix_steps_alike_in_nearly_all_directions(shape, dtype):
    """Each gradient has other strong directions, so the basis is always stale."""
    torch.manual_seed(0)
    weight = torch.zeros(shape, dtype=dtype, requires_grad=True)
    optimizer = AutoSOAP([weight], 1.0)
    for _ in range(13):
        before = weight.detach().clone()
        weight.grad = (torch.randn(shape) + torch.randn(shape[0], 1) @ torch.randn(1, shape[1])).to(dtype)
        optimizer.step()
    values = torch.linalg.svdvals(weight.detach() - before)
    assert values[0] < 1.3 * values.median()
    assert torch.vdot((before - weight.detach()).flatten(), optimizer.state[weight]["momentum"].flatten()) > 0


def test_a_turn_nears_the_eigenvectors_of_a_graded_factor_and_keeps_its_basis_on_nan():
    torch.manual_seed(0)
    exact = torch.linalg.qr(torch.randn(12, 12))[0]
    factors = torch.stack([exact * torch.logspace(0, -4, 12) @ exact.T, torch.full((12, 12), torch.nan)])
    bases = torch.eye(12).repeat(2, 1, 1)
    for _ in range(20):
        bases = turned_basis(factors, bases)
    torch.testing.assert_close((bases[0].T @ exact).abs(), torch.eye(12), atol=0.01, rtol=0)
    assert torch.equal(bases[1], torch.eye(12))


def test_a_settled_step_waits_once_and_leaves_the_state_in_its_stacks(gpu):
    with gpu() as device:
        model = nn.Sequential(*(nn.Linear(40, 130) for _ in range(3))).to(device.device)
        optimizer = AutoSOAP(model.parameters())

        def closure():
            optimizer.zero_grad()
            loss = sum(layer(torch.randn(8, 40, device=device.device)).square().mean() for layer in model)
            loss.backward()
            return loss

        for _ in range(4):
            optimizer.step(closure)
        stack = optimizer.state[model[0].weight]["squares"]._base
        waits_before = device.waits
        for _ in range(11):
            optimizer.step(closure)
        assert device.waits - waits_before == 11
        assert all(optimizer.state[layer.weight]["squares"]._base is stack for layer in model)


def test_a_pickle_holds_each_stack_once():
    model = nn.Sequential(*(nn.Linear(30, 30, bias=False) for _ in range(20)))
    model(torch.ones(2, 30)).sum().backward()
    (optimizer := AutoSOAP(model.parameters())).step()
    assert len(pickle.dumps(optimizer)) < 12 * 4 * weights(model).numel()


def test_a_new_head_on_pretrained_layers_takes_longer_steps():
    torch.manual_seed(0)
    trained = torch.randn(64, 200) + torch.randn(64, 2) @ torch.randn(2, 200) / 3

    def scales(body):
        tensors = [nn.Parameter(0.05 * each / each.square().mean().sqrt()) for each in (body, torch.rand(4, 64) - 0.5)]
        optimizer = AutoSOAP(tensors)
        sum(map(torch.sum, tensors)).backward()
        optimizer.step()
        return [optimizer.state[each]["scale"] for each in tensors]

    assert scales(trained) == pytest.approx([-1, 5])
    assert [*scales(torch.randn(64, 200)), *scales(torch.rand(64, 200))] == pytest.approx([1] * 4)


def test_tables_that_begin_at_zero_do_not_make_the_size_run_away():
    torch.manual_seed(0)
    left, right = nn.Parameter(1e-4 * torch.randn(100, 8)), nn.Parameter(torch.zeros(100, 8))
    optimizer, sizes = AutoSOAP([left, right], total_steps=300), []
    for a, b in torch.randint(100, (300, 2, 64)):
        optimizer.zero_grad()
        nn.functional.softplus((left[a] * (right[b] - right[a % 5 + 5 * (b // 5)])).sum(1)).mean().backward()
        optimizer.step()
        sizes.append(optimizer.step_size)
    assert 0.02 < max(sizes) < 0.2


def test_untuned_it_ends_below_tuned_adamw(plain):
    def by_adamw(lr):
        optimizer = torch.optim.AdamW((model := network()).parameters(), lr)
        return train(model, optimizer, 300, scheduler=LambdaLR(optimizer, lambda k: min(k / 15, (300 - k) / 285)))

    low, *middle, high = map(by_adamw, (0.01, 0.03, 0.1, 0.3))
    assert plain[2] < min(middle) < min(low, high)


@pytest.mark.parametrize(
    ("factor", "scale"),
    [
        (lambda k: min(k / 60, 1), lambda k: 1),
        (lambda k: 1e-4 if k < 30 else 1, lambda k: 1),
        (lambda k: 1, lambda k: -1e4 if k == 0 else 1),
        (lambda k: 1, lambda k: 1e4 if k == 9 else 1),
        (lambda k: 1, lambda k: 1e-12),
        (lambda k: 1, lambda k: 1e-25),
        (lambda k: 3e-4 * min((k + 1) / 20, 1), lambda k: 1),
    ],
    ids=[
        "warm-up",
        "warm-up with a jump",
        "wild first batch",
        "wild tenth batch",
        "tiny loss",
        "underflow",
        "AdamW's rates",
    ],
)
def test_the_step_size_is_not_fooled(plain, factor, scale):
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=300)
    loss = train(model, optimizer, 300, scheduler=LambdaLR(optimizer, factor), scale=scale)
    assert 0.3 < optimizer.step_size / plain[1] < 3
    assert loss < 2 * plain[2]


def test_a_rate_that_the_loop_writes_after_a_while_does_not_shorten_the_steps(plain):
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=300)
    train(model, optimizer, 3)
    optimizer.param_groups[0]["lr"] = 1e-3
    assert train(model, optimizer, 297, first=3) == plain[2]


@pytest.mark.parametrize("factor", [1e-2, 30])
def test_an_early_mistake_is_corrected(plain, factor):
    optimizer = AutoSOAP((model := network()).parameters(), total_steps=600)
    train(model, optimizer, 25)
    for state in optimizer.state.values():
        state["size"] *= factor
    train(model, optimizer, 200, first=25)
    assert abs(np.log(optimizer.step_size / plain[1])) < 0.6 * abs(np.log(factor))


@pytest.mark.parametrize("lr", [None, 0.03])
def test_steps_shrink_once_the_gradients_vanish(lr):
    optimizer = AutoSOAP([x := torch.zeros(3, requires_grad=True)], lr)
    lengths = []
    for k in range(200):
        before, x.grad = x.detach().clone(), torch.full((3,), 0.9**k)
        optimizer.step()
        lengths.append((x - before).norm().item())
    assert lengths[-1] < 1e-3 * max(lengths)


def test_data_that_is_learnt_by_heart_stays_learnt_with_no_schedule():
    torch.manual_seed(0)
    inputs, labels = torch.randn(200, 30), torch.randint(5, (200,))
    model = nn.Sequential(nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 5))
    optimizer = AutoSOAP(model.parameters())
    losses = []
    for rows in torch.randint(200, (1500, 16)):
        optimizer.zero_grad()
        cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()
        losses.append(cross_entropy(model(inputs), labels).item())
    assert max(losses[1000:]) < 0.01


def test_gradients_that_swing_get_more_momentum_than_noise_does():
    def memory(gradient):
        """Returns the share of the momentum that a step without a gradient keeps."""
        weight, other = (torch.zeros(6, 8, requires_grad=True) for _ in range(2))
        optimizer = AutoSOAP([weight, other], lr=0.01)
        for k in range(200):
            weight.grad, other.grad = gradient(k), gradient(k)
            optimizer.step()
        before = optimizer.state[weight]["momentum"].norm()
        weight.grad.zero_()
        optimizer.step()
        return optimizer.state[weight]["momentum"].norm() / before

    torch.manual_seed(0)
    assert memory(lambda k: torch.randn(6, 8)) == pytest.approx(0.85)
    assert memory(lambda k: torch.full((6, 8), (-1.0) ** k)) > 0.95


def test_more_tensors_of_one_shape_need_no_more_operations():
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "scripts/benchmarks/soap_step.py"))

    def operations(layers):
        model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(layers)))
        model(torch.ones(2, 8)).sum().backward()
        optimizer = AutoSOAP(model.parameters())
        optimizer.step()
        return benchmark["operations_in_a_step"](optimizer)

    assert operations(3) == operations(12)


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
def test_a_copy_goes_on_bit_for_bit(steps):
    optimizer = AutoSOAP((model := network(torch.bfloat16)).parameters(), total_steps=100)
    train(model, optimizer, steps)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    loaded = AutoSOAP((twin := copy.deepcopy(model)).parameters(), lr=0.1)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    pairs = [(model, optimizer), (twin, loaded), pickle.loads(pickle.dumps((model, optimizer)))]
    assert len({(train(*pair, 30, first=steps), pair[1].step_size) for pair in pairs}) == 1


@pytest.mark.parametrize("beyond", [3, 300])
def test_weights_that_are_clamped_after_each_step_do_not_make_the_size_run_away(beyond):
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
    assert seen[0].filename == __file__


def test_a_gradient_that_is_not_finite_changes_nothing():
    optimizer = AutoSOAP((model := network()).parameters())
    train(model, optimizer, 15)
    twin, untouched = copy.deepcopy((model, optimizer))
    with pytest.warns(NonFiniteWarning) as seen:
        train(model, optimizer, 1, scale=lambda k: torch.inf)
    assert seen[0].filename == __file__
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
    assert table.weight[:3].norm() < 0.3 * before[:3].norm()
    assert torch.equal(table.weight[3:], before[3:])
    assert "basis0" not in optimizer.state[table.weight]
    assert abs(scalar) < 0.3


@pytest.mark.parametrize("shape", [(12, 40), (40, 12), (200, 12)])
def test_an_embeddings_unused_rows_do_not_drift(shape):
    torch.manual_seed(0)
    table, targets = nn.Embedding(*shape), torch.randn(8, shape[1])
    optimizer = AutoSOAP(table.parameters(), 0.01)
    history = []
    for k in range(200):
        optimizer.zero_grad()
        mse_loss(table(rows := torch.randint(8 if k < 20 else 5, (4,))), targets[rows]).backward()
        optimizer.step()
        history.append(table.weight.detach().clone())
    assert torch.equal(history[0][8:], history[-1][8:])
    assert (history[-1] - history[150])[5:8].norm() < 0.1 * (history[50] - history[0])[5:8].norm()


def test_it_holds_under_five_numbers_for_each_weight_of_a_transformer():
    layer = nn.TransformerEncoderLayer(160, 4, 640)
    layer(torch.ones(2, 160)).sum().backward()
    (optimizer := AutoSOAP(layer.parameters())).step()
    held = sum(
        value.numel() for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value)
    )
    assert 3 < held / weights(layer).numel() < 4


@pytest.mark.parametrize("form", ["method", "method under a scheduler", "function"])
def test_a_compiled_model_and_step_take_the_same_steps(form):
    eager = network()
    compiled = torch.compile(network(), backend="eager")
    optimizer = AutoSOAP(compiled.parameters())
    scheduler = LambdaLR(optimizer, lambda _: 1) if "scheduler" in form else None
    step = optimizer.step
    optimizer.step = torch.compile((lambda: step()) if form == "function" else step, backend="eager")
    assert train(compiled, optimizer, 5, scheduler=scheduler) == train(eager, AutoSOAP(eager.parameters()), 5)


@pytest.mark.parametrize("lr", [None, 0.01])
def test_a_scheduler_cycles_the_momentum(lr):
    def final(cycles):
        optimizer = AutoSOAP((model := network()).parameters(), lr, betas=(0.9, 0.95), foreach=True, fused=True)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 100, cycle_momentum=cycles)
        return train(model, optimizer, 100, scheduler=scheduler)

    assert 0.3 > final(True) != final(False)


def test_a_greater_total_steps_extends_a_loaded_run():
    saved = AutoSOAP((model := network()).parameters(), total_steps=20).state_dict()
    for asked, expected in ((60, 60), (10, 20), (None, 20)):
        (optimizer := AutoSOAP(model.parameters(), total_steps=asked)).load_state_dict(saved)
        assert optimizer.param_groups[0]["total_steps"] == expected


def test_weight_decay_on_large_targets_ends_where_it_balances_the_step():
    optimizer = AutoSOAP([x := torch.zeros(3, requires_grad=True)], total_steps=400, weight_decay=0.1)
    for _ in range(400):
        x.grad = x.detach() - 1000
        optimizer.step()
    assert x.tolist() == pytest.approx([10] * 3, rel=0.05)


def test_parameters_may_be_dropped_and_replaced_and_the_step_size_stays():
    optimizer = AutoSOAP((model := network()).parameters())
    train(model, optimizer, 60)
    found, params = optimizer.step_size, optimizer.param_groups[0]["params"]
    model[4] = nn.Linear(16, 1)
    params[:] = [*params[2:4], *model[4].parameters()]
    before = train(model, optimizer, 1)
    assert optimizer.step_size == pytest.approx(found, rel=0.1)
    assert train(model, optimizer, 60) < 0.3 * before


def test_without_lr_a_groups_lr_is_a_factor():
    a, b = (torch.zeros(2, requires_grad=True) for _ in range(2))
    optimizer = AutoSOAP([{"params": [a]}, {"params": [b], "lr": 0.5}])
    (a + b).sum().backward()
    optimizer.step()
    assert optimizer.param_groups[0]["lr"] == 1
    assert (-a).tolist() == pytest.approx([optimizer.step_size] * 2)
    torch.testing.assert_close(b / a, torch.full((2,), 0.5))
    with pytest.warns(UserWarning, match="is a factor"):
        AutoSOAP([{"params": [a], "lr": 1e-3}])


@pytest.mark.parametrize(
    "option",
    [{"total_steps": 0}, {"total_steps": 2.5}, {"weight_decay": -1}, {"betas": (0.9, 1)}, {"betas": 0.9}, {"eps": -1}],
)
def test_a_bad_argument_is_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must"):
        AutoSOAP(network().parameters(), **option)
