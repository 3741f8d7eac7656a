import numpy as np
import pytest
import scipy.sparse
import torch
from pytorch_lightning import Trainer

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.lightning import MLP, SigmoidSVM
from sdlbfgs.lightning.layers import DenseLayer
from sdlbfgs.lightning.objective import Count, Objective
from sdlbfgs.optim.core import onednn
from sdlbfgs.training.loop import feed


def prepared(module, sparse, classes):
    """Gives the module random weights and a feed of 23 examples, and returns those as dense tensors."""
    rows = scipy.sparse.random(23, 6, 0.4, "csr", random_state=0)
    examples = Examples(rows if sparse else rows.toarray(), np.arange(23) % classes)
    torch.manual_seed(0)
    for weight in module.double().parameters():
        torch.nn.init.normal_(weight)
    module.trainer = Trainer(accelerator="cpu", logger=False)
    module.feed = feed.Feed(examples, Dataset("test", examples, examples, None, None), module, weighted=True)
    return torch.tensor(rows.toarray()), torch.tensor(examples.targets)


def assert_objective(module, mean_loss):
    """Compares the closures with autograd on `mean_loss`, which the test wrote from the definition."""
    count = Count()
    weights = list(module.parameters())
    objective = Objective(module, module.l2, count)
    batch = torch.tensor([3, 20, 7, 8])
    for indices, rows in ((None, torch.arange(23)), (batch, batch)):
        expected = mean_loss(rows) + 0.01 * sum(weight.square().sum() for weight in weights)
        assert objective.closure(module.feed.pieces_of(indices, 0))() == pytest.approx(expected.item(), rel=1e-12)
        torch.testing.assert_close([weight.grad for weight in weights], torch.autograd.grad(expected, weights))
        assert module.loss(module.feed.batch_of(rows)).item() == pytest.approx(mean_loss(rows).item(), rel=1e-12)
    assert count.sfo == 23 + 4


@pytest.fixture(autouse=True)
def _unequal_chunks(monkeypatch):
    monkeypatch.setattr(feed, "CHUNK_SIZE", 10)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_svm_has_the_papers_objective(sparse, bias):
    svm = SigmoidSVM(6, l2=0.01, bias=bias)
    rows, labels = prepared(svm, sparse, classes=2)
    margins = lambda i: (2 * labels[i] - 1) * (rows[i] @ svm.weight + (svm.bias if bias else 0))  # noqa: E731
    assert_objective(svm, lambda i: (1 - torch.tanh(margins(i))).mean())


@pytest.mark.parametrize("hidden", [[], [5], [5, 4]])
@pytest.mark.parametrize("activation", ["sigmoid", "tanh", "relu"])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_network_has_the_cross_entropy_objective(sparse, activation, hidden):
    mlp = MLP(6, 3, hidden, activation, l2=0.01, sparse=sparse)
    rows, labels = prepared(mlp, sparse, classes=3)

    def mean_loss(indices):
        first, *others = mlp.layers
        scores = rows[indices] @ (first.weight if sparse else first.weight.T) + first.bias
        for layer in others:
            scores = getattr(torch, activation)(scores) @ layer.weight.T + layer.bias
        return (scores.logsumexp(dim=1) - scores[range(len(indices)), labels[indices]]).mean()

    assert_objective(mlp, mean_loss)


def test_the_network_without_classes_has_the_squared_error():
    mlp = MLP(6, None, l2=0.01, hidden=[5], activation="tanh")
    rows, targets = prepared(mlp, False, classes=3)
    first, last = mlp.layers
    outputs = lambda i: torch.tanh(rows[i] @ first.weight.T + first.bias) @ last.weight[0] + last.bias  # noqa: E731
    assert_objective(mlp, lambda i: (outputs(i) - targets[i]).square().mean())


@pytest.mark.skipif(not onednn._IS_AVAILABLE, reason="needs oneDNN and AVX-512")
def test_the_onednn_path_equals_autograd():
    torch.manual_seed(0)
    layer = DenseLayer(300, 100)
    inputs = torch.randn(101, 300)
    slopes = torch.randn(101, 100)
    expected = layer(inputs)
    expected.backward(slopes)
    doubled = [2 * weight.grad for weight in layer.parameters()]
    with torch.no_grad():
        torch.testing.assert_close(layer(inputs), expected, atol=1e-4, rtol=0)
        layer.add_gradient(inputs, slopes)
    torch.testing.assert_close([weight.grad for weight in layer.parameters()], doubled, atol=1e-4, rtol=0)
