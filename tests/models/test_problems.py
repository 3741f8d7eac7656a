"""The built-in problems of deep learning."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from running import FOR_ANY_LOSS, composed, weights

import sdlbfgs
from sdlbfgs.data import source
from sdlbfgs.data.equations import VISCOSITY, Burgers, Poisson
from sdlbfgs.lightning.objective import Objective
from sdlbfgs.models.cnn import ResNet
from sdlbfgs.models.transformer import Block, Transformer
from sdlbfgs.training.run.build import build_problem

QUIET = "wandb.mode=disabled evaluations=1"
TEXT = "the quick brown fox jumps over the lazy dog; " * 12


@pytest.fixture
def problems(tmp_path, monkeypatch):
    monkeypatch.setattr("sdlbfgs.data.equations.TEST_SIZE", 50)
    (tmp_path / "a.txt").write_text(TEXT)
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 3
    np.savez(tmp_path / "a.npz", X=rng.normal(size=(60, 6, 5, 3)) + 2 * np.eye(3)[labels][:, None, None], y=labels)
    images = f"{QUIET} dataset=file dataset.path={tmp_path}/a.npz"
    return {
        "cnn": f"{images} model=cnn model.channels=[3,3]",
        "resnet": f"{images} model=resnet model.channels=[3,4] model.blocks=2",
        "vit": f"{images} model=vit model.patch=4 model.width=8",
        "text": f"{QUIET} dataset=text dataset.path={tmp_path}/a.txt dataset.window=8 model.width=4 model.heads=1",
        "poisson": f"{QUIET} dataset=poisson dataset.points=48 model.hidden=[5,5]",
        "burgers": f"{QUIET} dataset=burgers dataset.points=48 model.hidden=[5,5]",
    }


@pytest.mark.parametrize("optimizer", FOR_ANY_LOSS)
@pytest.mark.parametrize("name", ["cnn", "text", "poisson"])
def test_every_optimizer_runs_with_an_exact_count(run, problems, monkeypatch, name, optimizer):
    sizes = []
    add_gradient = Objective._add_gradient

    def counted(self, piece):
        sizes.append(len(piece.batch[0]) * self.module.training)
        return add_gradient(self, piece)

    monkeypatch.setattr(Objective, "_add_gradient", counted)
    folder = run(f"optimizer={optimizer} batch_size=16 budget.sfo=260", problems[name])
    first, last = folder.read_rows()
    assert folder.read_result()["status"] == "finished"
    assert 130 < last["sfo"] == sum(sizes) <= 260
    assert last["train_loss"] != first["train_loss"]


def second_differences(u, points, step=1e-4):
    moves = step * torch.eye(2, dtype=torch.float64)
    slopes = [(u(points + move) - u(points - move)) / (2 * step) for move in moves]
    return slopes, [(u(points + move) - 2 * u(points) + u(points - move)) / step**2 for move in moves]


@pytest.mark.parametrize("equation", [Poisson("bump", 0, 1), Poisson("waves", 2, 10)], ids=["Poisson", "Helmholtz"])
def test_poissons_loss_is_its_residual_by_differences(equation):
    rows = equation.rows(torch.from_numpy(np.random.default_rng(0).random((200, 3))))
    inside = rows[:, :2]
    edge = rows[:, 3:5]
    assert (edge.abs().amax(dim=1) == 1).all()
    assert len(edge.trunc().unique(dim=0)) == 4

    def error(points):
        return points[:, 0] ** 3 * points[:, 1].cos()

    residual = sum(second_differences(error, inside)[1]) + equation.wave_number**2 * error(inside)
    expected = residual.square().mean() + equation.edge_weight * error(edge).square().mean()
    assert equation.loss(lambda p: equation.truth(p) + error(p), rows)[0].item() == pytest.approx(expected.item(), 1e-6)


def test_burgers_solution_meets_its_equation_and_its_edges():
    equation = Burgers()
    points = equation.rows(torch.from_numpy(np.random.default_rng(0).uniform(0.01, 1, (50, 3))))
    (u_x, u_t), (u_xx, _) = second_differences(equation.truth, points)
    assert (u_t + equation.truth(points) * u_x - VISCOSITY * u_xx).abs().max() < 1e-4
    assert equation.loss(equation.truth, points)[0] < 1e-12
    edges = torch.tensor([[-1, 0.3], [1, 0.9], [0.4, 0]], dtype=torch.float64)
    torch.testing.assert_close(equation.ansatz(lambda p: 7 + p[:, 0], edges), equation.truth(edges))


@pytest.mark.parametrize("model", ["", "model=custom model._target_=own_code.smooth"], ids=["built in", "the user's"])
def test_the_test_error_is_relative_to_the_true_solution(run, problems, model):
    base = problems["burgers"].partition(" model")[0]
    folder = run(f"{model} optimizer=ssbroyden budget.steps=10 trainer.precision=64-true", base)
    points = build_problem(composed(base)).dataset.test.features
    truth = Burgers().truth(torch.from_numpy(points)).numpy()
    answer = sdlbfgs.load_predictor(folder.path)(points)
    assert folder.read_result()["test_error"] == pytest.approx(np.linalg.norm(answer - truth) / np.linalg.norm(truth))


def test_the_transformer_sees_no_later_symbol():
    torch.manual_seed(0)
    model = Transformer(6, 9, 0, 8, 2, 2)
    text = torch.tensor([[1, 2, 3, 4, 5, 6], [1, 2, 3, 8, 5, 6]])
    assert (model(text).diff(dim=0)[0].abs().amax(dim=1) > 1e-6).tolist() == [False] * 3 + [True] * 3


def test_a_text_is_learnt_in_nats_a_character(run, problems):
    folder = run("optimizer=muon model.width=16 batch_size=16 budget.steps=60", problems["text"])
    first, last = folder.read_rows()
    assert first["test_loss"] == pytest.approx(math.log(29), rel=0.2)
    assert last["test_loss"] < 0.5
    with pytest.raises(sdlbfgs.UserError, match=r"load_predictor\(run\).model"):
        sdlbfgs.load_predictor(folder.path).predict([[0] * 8])


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_the_windows_spell_the_text_as_people_save_it(tmp_path, encode):
    text = "Où est\nle café?\n" * 3 + "Zz"
    (tmp_path / "a").write_bytes(encode(text))
    data = build_problem(composed(f"dataset=text dataset.path={tmp_path}/a dataset.window=7")).dataset

    def spelt(symbols):
        return "".join(data.classes[k] for k in symbols.ravel())

    assert spelt(data.train.features) == text[:42]
    assert spelt(data.train.targets) == text[1:43]
    assert spelt(data.test.targets) == text[43:48] + "\N{REPLACEMENT CHARACTER}" * 2


def test_the_default_text_needs_no_file():
    assert build_problem(composed("dataset=text")).dataset.size > 10_000


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "is empty"),
        (b" \n\n", "is empty"),
        (np.random.default_rng(0).bytes(5000), "binary file"),
        (np.arange(500, dtype=np.int16).tobytes(), "binary file"),
        (bytes(range(1, 128)) * 9, "binary file"),
        (b"a short text", "12 characters, too few for a window of 32.*dataset.window=5"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_text_is_refused(tmp_path, contents, message):
    (tmp_path / "a").write_bytes(contents)
    with pytest.raises(sdlbfgs.UserError, match=message):
        build_problem(composed(f"dataset=text dataset.path={tmp_path}/a"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("dataset=poisson model=mlp", "Use model=pinn"),
        ("dataset=text model=cnn", "Use model=transformer"),
        ("model=transformer", "Add dataset=text"),
        ("model=cnn", "needs images"),
        ("model=vit", "model=vit needs images"),
        ("dataset=source model=resnet", "Use model=transformer"),
        ("dataset=text model.width=30", "not a multiple"),
        ("dataset.val_fraction=1", "from 0 to below 1"),
    ],
)
def test_a_model_that_does_not_suit_the_data_is_refused(overrides, message):
    with pytest.raises(sdlbfgs.UserError, match=message):
        build_problem(composed(f"{overrides} optimizer=sgd"))


def test_a_file_of_colour_images_trains_and_predicts(run, problems, tmp_path):
    folder = run("optimizer=adamw budget.steps=40", problems["cnn"])
    assert weights(folder)["layers.0.0.weight"].shape == (3, 3, 3, 3)
    assert sdlbfgs.load_predictor(folder.path)(tmp_path / "a.npz") == ["0", "1", "2"] * 20


@pytest.mark.parametrize("model", ["resnet", "vit"])
def test_the_other_networks_for_images_train_and_predict(run, problems, tmp_path, model):
    folder = run("optimizer=adamw optimizer.lr=0.03 budget.steps=40", problems[model])
    assert sdlbfgs.load_predictor(folder.path)(tmp_path / "a.npz") == ["0", "1", "2"] * 20


def test_the_residual_network_has_the_weights_of_resnet_18():
    """That has 11,689,512 for 1,000 classes, with a first kernel of 7 x 7 where this has 3 x 3."""
    with torch.device("meta"):
        model = ResNet([3, 32, 32], 1000, False, 0, channels=[64, 128, 256, 512], blocks=2)
    assert sum(map(torch.numel, model.parameters())) == 11_689_512 - 3 * 64 * (49 - 9)


def test_a_block_without_the_causal_mask_is_torchs_encoder_layer():
    ours = Block(8, heads=2, is_causal=False)
    theirs = torch.nn.TransformerEncoderLayer(8, 2, 32, 0.0, "gelu", batch_first=True, norm_first=True)
    in_our_order = theirs.norm1, theirs.self_attn, theirs.norm2, theirs.linear1, theirs.linear2
    weights = [weight for layer in in_our_order for weight in layer.parameters()]
    torch.nn.utils.vector_to_parameters(torch.nn.utils.parameters_to_vector(weights), ours.parameters())
    x = torch.randn(3, 5, 8)
    torch.testing.assert_close(ours(x), theirs(x))


def test_the_source_has_over_ten_megabytes_of_whole_modules():
    dataset = source.load(window=64)
    alphabet = np.array([ord(symbol) for symbol in dataset.classes[:-1]] + [0], dtype=np.uint8)
    text = b"".join(alphabet[part.features].tobytes() for part in (dataset.train, dataset.test))
    assert len(text) > 10_000_000
    assert Path(gzip.__file__).read_bytes() in text
    np.testing.assert_array_equal(dataset.train.targets.ravel()[:-1], dataset.train.features.ravel()[1:])


def test_a_suggested_budget_gives_way_to_any_of_the_users():
    budgets = [composed(f"dataset=text {given}").budget for given in ("", "budget.passes=50")]
    assert [(budget.steps, budget.passes) for budget in budgets] == [(400, 30), (None, 50)]
