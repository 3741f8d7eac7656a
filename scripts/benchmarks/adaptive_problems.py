"""Small and unlike finite sums, on which `adaptive.py` compares the paper's rule with the adaptive one."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, huber_loss

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples" / "benchmarks"))
import small_problems
from small_problems import layers


class Problem(NamedTuple):
    inputs: Tensor
    targets: Tensor
    build: Callable[[], nn.Module]
    loss: Callable[[Tensor, Tensor], Tensor]
    batch_size: int
    l2: float = 0.0


def small(name: str, size: int, batch_size: int) -> Callable[[], Problem]:
    """Returns a function that makes one of the small problems, cut to at most so many examples."""

    def make() -> Problem:
        inputs, targets, build, loss = small_problems.PROBLEMS[name]()
        return Problem(inputs[:size], targets[:size], build, loss, batch_size)

    return make


def spirals() -> Problem:
    arms = torch.arange(900) % 3
    radius = torch.rand(900)
    angle = 5 * radius + 2.094 * arms + 0.25 * torch.randn(900)
    points = torch.stack([radius * angle.sin(), radius * angle.cos()], dim=1)
    return Problem(points, arms, lambda: layers(2, 32, 32, 3), cross_entropy, 20)


def dropout() -> Problem:
    images, labels = small_problems.digit_images()

    def build() -> nn.Module:
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.3), nn.Linear(64, 10))

    return Problem(images, labels, build, cross_entropy, 100, l2=1e-4)


def svm(features: Tensor, signs: Tensor, batch_size: int) -> Problem:
    def build() -> nn.Module:
        layer = nn.Linear(features.shape[1], 1, bias=False)
        nn.init.zeros_(layer.weight)
        return layer

    return Problem(features, signs, build, lambda scores, v: (1 - (scores[:, 0] * v).tanh()).mean(), batch_size, 1e-4)


def synthetic_svm() -> Problem:
    features = torch.rand(5000, 500) * (torch.rand(5000, 500) < 0.05)
    return svm(features, (features @ (2 * torch.rand(500) - 1)).sign(), 100)


def cancer_svm() -> Problem:
    features, classes = (torch.tensor(part).float() for part in datasets.load_breast_cancer(return_X_y=True))
    return svm((features - features.mean(0)) / features.std(0), 2 * classes - 1, 20)


def friedman() -> Problem:
    features, targets = (
        torch.tensor(part).float() for part in datasets.make_friedman1(60_000, noise=1, random_state=0)
    )
    return Problem(features, 100 * targets[:, None], lambda: layers(10, 32, 1), huber_loss, 500)


SEEN = {  # while the constants were chosen
    "ReLU network on spirals": spirals,
    "Convolutions with BatchNorm": small("digits", 1000, 50),
    "Linear, with unscaled targets": small("prices", 4000, 100),
    "ReLU, with unscaled features and targets": small("diabetes", 442, 20),
    "Transformer": small("text", 640, 32),
    "GELU network on a smooth function": small("waves", 4000, 100),
    "Matrix factorization": small("ratings", 16_000, 400),
    "ReLU network on noisy labels": small("teacher", 10_000, 500),
    "ReLU network with dropout": dropout,
    "The paper's SVM, on synthetic data": synthetic_svm,
}
UNSEEN = {
    "Tanh autoencoder": small("autoencoder", 1797, 50),
    "Recurrent network": small("recurrent", 400, 40),
    "Embeddings with LayerNorm": small("words", 2000, 100),
    "ReLU network with Huber's loss": friedman,
    "The paper's SVM, on breast cancer data": cancer_svm,
}


@cache
def problem_named(name: str) -> Problem:
    torch.manual_seed(0)
    return (SEEN | UNSEEN)[name]()
