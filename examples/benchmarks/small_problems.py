"""The cheap and unlike problems of the sweeps `small` and `unseen`."""

from functools import cache
from itertools import pairwise
from pydoc_data.topics import topics

import torch
from pytorch_lightning import LightningModule
from torch import nn
from torch.nn.functional import cross_entropy, gelu, mse_loss
from torch.utils.data import TensorDataset

from sdlbfgs.models.transformer import Transformer

PROBLEMS = {}


def problem(function):
    """The function returns the inputs, the targets, a function that builds the network, and the loss."""

    @cache
    @torch.random.fork_rng(devices=[])
    def seeded():
        torch.manual_seed(0)
        return function()

    PROBLEMS[function.__name__] = seeded


def examples(problem):
    """The last fifth is for validation, and stands in as the test set too."""
    inputs, targets, _, _ = PROBLEMS[problem]()
    cut = len(inputs) - min(len(inputs) // 5, 4000)
    held_out = TensorDataset(inputs[cut:], targets[cut:])
    return TensorDataset(inputs[:cut], targets[:cut]), held_out, held_out


class Network(LightningModule):
    def __init__(self, problem):
        super().__init__()
        _, _, build, self.loss = PROBLEMS[problem]()
        self.network = build()

    def training_step(self, batch, _=0):
        return self.loss(self.network(batch[0]), batch[1])


def layers(*widths, activation=nn.ReLU):
    pairs = [(nn.Linear(a, b), activation()) for a, b in pairwise(widths)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def pretrained(build, inputs, targets, loss, batch, steps):
    """Returns a function that builds the network with the weights that AdamW has reached."""
    optimizer = torch.optim.AdamW((network := build()).parameters())
    with torch.enable_grad():
        for step, rows in enumerate(torch.randint(len(inputs), (steps, batch))):
            optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
            optimizer.zero_grad()
            loss(network(inputs[rows]), targets[rows]).backward()
            optimizer.step()

    def again():
        (copy := build()).load_state_dict(network.state_dict())
        return copy

    return again


def windows(tokens, length):
    rows = tokens.unfold(0, length + 1, length)
    rows = rows[torch.randperm(len(rows))]
    return rows[:, :-1], rows[:, 1:]


def characters():
    return torch.tensor(list("".join(sorted(set(topics.values()))).encode("ascii", "ignore")))


def next_token(logits, targets):
    return cross_entropy(logits.flatten(0, 1), targets.flatten())


def digit_images():
    from sklearn.datasets import load_digits

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels))
    return images[order].float().view(-1, 1, 8, 8) / 16, labels[order]


def small_cnn():
    blocks = [(nn.Conv2d(a, b, 3), nn.BatchNorm2d(b), nn.ReLU()) for a, b in ((1, 16), (16, 32))]
    return nn.Sequential(*blocks[0], *blocks[1], nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10))


class Factors(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items = (nn.Parameter(1e-3 * torch.randn(count, 12)) for count in (300, 200))

    def forward(self, pairs):
        return (self.users[pairs[:, 0]] * self.items[pairs[:, 1]]).sum(1)


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base = nn.ModuleList(base[::2]).requires_grad_(False)
        self.adapters = nn.ModuleList(
            nn.Sequential(nn.Linear(layer.in_features, 4, bias=False), nn.Linear(4, layer.out_features, bias=False))
            for layer in self.base
        )
        for adapter in self.adapters:
            nn.init.zeros_(adapter[1].weight)

    def forward(self, x):
        for layer, adapter in zip(self.base, self.adapters, strict=True):
            x = gelu(logits := layer(x) + adapter(x))
        return logits


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.gru, self.head = nn.Embedding(128, 16), nn.GRU(16, 48, batch_first=True), nn.Linear(48, 128)

    def forward(self, tokens):
        return self.head(self.gru(self.table(tokens))[0])


def small_transformer():
    return Transformer(16, 128, l2=0, width=32, layers=2, heads=2)


@problem
def text():
    return *windows(characters(), 16), small_transformer, next_token


@problem
def fine_tuning():
    first, second = characters().chunk(2)
    return *windows(second, 16), pretrained(small_transformer, *windows(first, 16), next_token, 32, 600), next_token


@problem
def counting():
    rows = (torch.randint(32, (2000, 1)) + torch.arange(13)) % 32
    return rows[:, :-1], rows[:, 1:], lambda: Transformer(12, 32, l2=0, width=16, layers=1, heads=2), next_token


@problem
def ratings():
    pairs = torch.stack([torch.randint(300, (24000,)), torch.randint(200, (24000,))], dim=1)
    scores = (torch.randn(300, 6)[pairs[:, 0]] * torch.randn(200, 6)[pairs[:, 1]]).sum(1)
    return pairs, scores + 0.3 * torch.randn(24000), Factors, mse_loss


@problem
def adapters():
    inner, outer, shift = torch.randn(16, 32) / 7, torch.randn(32, 8), torch.randn(16, 3) @ torch.randn(3, 16) / 6
    x = torch.randn(8000, 16)
    before, after = ((((x + drift * x @ shift) @ inner).tanh() @ outer).argmax(1) for drift in (0, 1))
    base = pretrained(lambda: layers(16, 64, 64, 8, activation=nn.GELU), x, before, cross_entropy, 64, 250)
    return x, after, lambda: Adapted(base()), cross_entropy


@problem
def prices():
    x = torch.randn(8000, 10)
    return x, 2000 + 300 * x @ torch.randn(10, 1) + 40 * torch.randn(8000, 1), lambda: nn.Linear(10, 1), mse_loss


@problem
def teacher():
    x = torch.randn(40000, 16)
    labels = ((x @ torch.randn(16, 24) / 3).tanh() @ torch.randn(24, 10) + 0.7 * torch.randn(40000, 10)).argmax(1)
    return x, labels, lambda: layers(16, 128, 128, 10), cross_entropy


@problem
def waves():
    x = 2 * torch.rand(20000, 4) - 1
    y = (x @ (1.5 * torch.randn(4, 12))).sin().sum(1, keepdim=True)
    return x, y, lambda: layers(4, 64, 64, 1, activation=nn.GELU), mse_loss


@problem
def digits():
    return *digit_images(), small_cnn, cross_entropy


@problem
def recurrent():
    return *windows(characters(), 16), Recurrent, next_token


@problem
def diabetes():
    from sklearn.datasets import load_diabetes

    x, y = (torch.tensor(part).float() for part in load_diabetes(return_X_y=True, scaled=False))
    return x, y[:, None], lambda: layers(10, 32, 1), mse_loss


@problem
def autoencoder():
    pixels = digit_images()[0].flatten(1)
    return pixels, pixels, lambda: layers(64, 32, 6, 32, 64, activation=nn.Tanh), mse_loss


@problem
def words():
    """Which of the eight longest help texts twelve words are from."""
    texts, numbers = sorted(set(topics.values()), key=len)[-8:], {}
    tokens = [torch.tensor([numbers.setdefault(word, len(numbers)) for word in text.split()]) for text in texts]
    bags = [row.unfold(0, 12, 12) for row in tokens]
    labels = torch.cat([torch.full((len(rows),), label) for label, rows in enumerate(bags)])
    order = torch.randperm(len(labels))

    def build():
        return nn.Sequential(nn.EmbeddingBag(len(numbers), 16), nn.LayerNorm(16), nn.Linear(16, 8))

    return torch.cat(bags)[order], labels[order], build, cross_entropy


@problem
def transfer():
    """From the digits to their mirror images."""
    images, labels = digit_images()
    build = pretrained(small_cnn, images[:900], labels[:900], cross_entropy, 32, 200)
    return images[900:].flip(3), labels[900:], build, cross_entropy
