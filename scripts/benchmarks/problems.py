"""The problems of the comparison. Each is a model and a loss on indices, in plain torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
import yaml
from sklearn.feature_extraction.text import TfidfTransformer
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from sdlbfgs.data import mnist, newswire
from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.download import data_path
from sdlbfgs.data.readers.matlab import read_variables
from sdlbfgs.training.config.composing import CONFIG_DIR

REUTERS_MINIMUM = 0.14313075445


@dataclass
class Task:
    weights: list[Tensor]
    loss: Callable[[Tensor], Tensor]
    size: int
    passes: int = 30
    accuracy: Callable[[], float] = lambda: math.nan

    def objective(self) -> float:
        chunks = torch.arange(self.size).split(2048)
        return sum(self.loss(chunk).item() * len(chunk) for chunk in chunks) / self.size


def supervised(
    weights: list[Tensor], forward: Callable, criterion: Callable, l2: float, train: Examples, test: Examples | None
) -> Task:
    placement = weights[0].dtype, weights[0].device
    examples = ResidentExamples(train, *placement)

    def loss(indices: Tensor) -> Tensor:
        inputs, targets = examples.take(indices)
        value = criterion(forward(inputs), targets)
        return value + l2 * sum(weight.flatten() @ weight.flatten() for weight in weights) if l2 else value

    @torch.no_grad()
    def accuracy() -> float:
        if test is None:
            return math.nan
        inputs, targets = ResidentExamples(test, *placement).take(slice(0, len(test.targets)))
        outputs = forward(inputs)
        return ((outputs > 0 if outputs.dim() == 1 else outputs.argmax(dim=1)) == targets).double().mean().item()

    return Task(weights, loss, len(examples), accuracy=accuracy)


def network(widths: list[int], activation: type[nn.Module]) -> nn.Module:
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [layer := nn.Linear(inputs, outputs), activation()]
        nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*layers[:-1])


def _url(dataset: str) -> str:
    return yaml.safe_load((CONFIG_DIR / "dataset" / f"{dataset}.yaml").read_text())["url"]


@cache
def images() -> tuple[Examples, Examples]:
    dataset = mnist.load(data_path(None), np.dtype(np.float32), _url("mnist"))
    return dataset.train, dataset.test


def on_images(model: nn.Module, count: int = 60_000, l2: float = 5e-5) -> Task:
    train, test = images()
    return supervised(list(model.parameters()), model, cross_entropy, l2, Examples(*(x[:count] for x in train)), test)


def sigmoid_network() -> Task:
    return on_images(network([784, 100, 10], nn.Sigmoid))


def relu_network() -> Task:
    return on_images(network([784, 100, 10], nn.ReLU))


def convolutional_network() -> Task:
    first, second = nn.Conv2d(1, 8, 5, stride=2), nn.Conv2d(8, 16, 5, stride=2)
    layers = nn.Unflatten(1, (1, 28, 28)), first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
    return on_images(nn.Sequential(*layers), count=20_000)


def reuters() -> Task:
    def sigmoid_loss(scores: Tensor, targets: Tensor) -> Tensor:
        return (1 - torch.tanh(scores * (2 * targets - 1))).mean()

    dataset = newswire.load_reuters(data_path(None), _url("reuters"))
    weight = torch.zeros(dataset.train.features.shape[1], dtype=torch.float64, requires_grad=True)
    return supervised([weight], lambda rows: rows @ weight, sigmoid_loss, 1e-4, dataset.train, dataset.test)


def newsgroups() -> Task:
    variables = read_variables(data_path(None) / "20Newsgroups.mat")
    counts, labels = scipy.sparse.csr_matrix(variables["fea"], dtype=np.float64), variables["gnd"].ravel() - 1
    parts = [variables[name].ravel().astype(np.int64) - 1 for name in ("trainIdx", "testIdx")]
    tfidf = TfidfTransformer(sublinear_tf=True).fit(counts[parts[0]])
    train, test = (Examples(tfidf.transform(counts[rows]).tocsr(), labels[rows].astype(np.int64)) for rows in parts)
    weight = torch.zeros(counts.shape[1], 20, requires_grad=True)
    return supervised([weight], lambda rows: rows @ weight, cross_entropy, 5e-6, train, test)


def regression() -> Task:
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 2))
    a, b = points.T
    values = np.sin(3 * a) * np.cos(4 * b) + np.exp(-8 * ((a - 0.3) ** 2 + b**2))
    model = network([2, 32, 32, 1], nn.Tanh)
    task = supervised(list(model.parameters()), model, mse_loss, 0, Examples(points, values[:, None]), None)
    task.passes = 100
    return task


def physics_informed() -> Task:
    """Burgers' equation u_t + u u_x = 0.05 u_xx, with u(x, 0) = -sin(pi x) and u(-1, t) = u(1, t) = 0 built in."""
    points = torch.from_numpy(np.random.default_rng(0).uniform([-1, 0], [1, 1], (5_000, 2))).float()
    model = network([2, 20, 20, 20, 1], nn.Tanh)

    def loss(indices: Tensor) -> Tensor:
        inputs = points[indices].requires_grad_()
        x, t = inputs.T
        u = t * (1 - x * x) * model(inputs).squeeze(1) - torch.sin(math.pi * x)
        u_x, u_t = torch.autograd.grad(u.sum(), inputs, create_graph=True)[0].T
        u_xx = torch.autograd.grad(u_x.sum(), inputs, create_graph=True)[0][:, 0]
        return (u_t + u * u_x - 0.05 * u_xx).square().mean()

    return Task(list(model.parameters()), loss, len(points), passes=100)


PROBLEMS = {
    "mnist": ("MNIST, sigmoid network", sigmoid_network),
    "reuters": ("Reuters, sigmoid SVM", reuters),
    "regression": ("Regression, tanh network", regression),
    "relu": ("MNIST, ReLU network", relu_network),
    "newsgroups": ("20 Newsgroups, softmax", newsgroups),
    "conv": ("MNIST, convolutional network", convolutional_network),
    "pinn": ("Burgers, physics-informed", physics_informed),
}


def make(name: str, seed: int) -> Task:
    torch.manual_seed(seed)
    return PROBLEMS[name][1]()
