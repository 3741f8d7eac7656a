"""Ordinary training loops. Each draws a new batch in every step, and is judged on examples that it never saw."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pydoc_data.topics import topics

import torch
from fixed_problems import bump, slopes
from problems import images, network
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention

CONTEXT = 32


@dataclass
class Loop:
    model: nn.Module
    batch_loss: Callable[[], Tensor]
    held_out: Callable[[], float]
    steps: int
    hidden: list[Tensor]  # the matrices that Muon is meant for


def classifier(model: nn.Module, draw: Callable[[], tuple], test: tuple, steps: int, body: nn.Module) -> Loop:
    def loss(inputs: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(model(inputs).flatten(0, -2), targets.flatten())

    @torch.no_grad()
    def held_out() -> float:
        model.eval()
        parts = zip(*(each.split(100) for each in test), strict=True)
        return sum(loss(*part).item() * len(part[1]) for part in parts) / len(test[1])

    return Loop(model, lambda: loss(*draw()), held_out, steps, [p for p in body.parameters() if p.dim() > 1])


def draw_rows(examples: tuple, count: int) -> Callable[[], tuple]:
    """With a generator of its own, so that all methods see the same batches."""
    generator = torch.Generator().manual_seed(torch.initial_seed())

    def draw() -> tuple:
        rows = torch.randint(len(examples[0]), (count,), generator=generator)
        return tuple(each[rows] for each in examples)

    return draw


class Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        heads = self.project(x).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        x = x + self.merge(scaled_dot_product_attention(*heads, is_causal=True).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    def __init__(self, symbols: int, width: int) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(symbols, width), nn.Embedding(CONTEXT, width)
        self.body = nn.Sequential(Layer(width), Layer(width))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, symbols))

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.body(self.symbols(text) + self.places.weight))


def characters(width: int, steps: int) -> Loop:
    """The next character of Python's own help texts. Their last tenth is held out."""
    symbols, text = torch.tensor(list(map(ord, "".join(dict.fromkeys(topics.values()))))).unique(return_inverse=True)
    cut = len(text) * 9 // 10
    train, test = text[:cut].unfold(0, CONTEXT + 1, 1), text[cut:].unfold(0, CONTEXT + 1, 2 * CONTEXT)
    model, (train, test) = Transformer(len(symbols), width), ((part[:, :-1], part[:, 1:]) for part in (train, test))
    return classifier(model, draw_rows(train, 24), test, steps, model.body)


class UpperLayers(nn.Module):
    def __init__(self, layers: nn.ModuleList, classes: int) -> None:
        super().__init__()
        self.body, self.head = layers, nn.Linear(384, classes)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.body:
            x = output[0] if isinstance(output := layer(x), tuple) else output
        return self.head(x.mean(dim=1))


def minilm() -> nn.Module:
    from transformers import AutoModel

    return AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")


@cache
def _passages() -> tuple[tuple, tuple]:
    """Pieces of the eight longest help texts, after MiniLM's lower three layers. Every fourth is held out."""
    from transformers import AutoTokenizer

    model = minilm()
    tokenizer, pieces, labels = AutoTokenizer.from_pretrained(model.name_or_path), [], []
    for label, text in enumerate(sorted(set(topics.values()), key=len, reverse=True)[:8]):
        tokens = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
        pieces.append(tokens.unfold(0, 24, 24)[:240])
        labels.append(torch.full((len(pieces[-1]),), label))
    with torch.no_grad():
        states = model(torch.cat(pieces), output_hidden_states=True).hidden_states[3]
    held = torch.arange(len(states)) % 4 == 0
    return tuple((states[rows], torch.cat(labels)[rows]) for rows in (~held, held))


def fine_tuning() -> Loop:
    with torch.random.fork_rng():
        (train, test), layers = _passages(), minilm().encoder.layer[3:]
    model = UpperLayers(layers, 8).train()
    return classifier(model, draw_rows(train, 16), test, 80, model.body)


def convolutional() -> Loop:
    def stage(inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())

    train, test = ((torch.from_numpy(x).view(-1, 1, 28, 28), torch.from_numpy(y)) for x, y in images())
    body = nn.Sequential(stage(16, 32), stage(32, 32))
    model = nn.Sequential(stage(1, 16), body, nn.Flatten(), nn.Linear(512, 10))
    return classifier(model, draw_rows(train, 64), test, 800, body)


def physics_informed() -> Loop:
    """Poisson's equation on the square, with 128 new points inside and 32 on the edge in each step."""
    model, generator = network([2, 32, 32, 32, 1], nn.Tanh), torch.Generator().manual_seed(torch.initial_seed())

    def loss(count: int, generator: torch.Generator) -> Tensor:
        def error(points: Tensor) -> Tensor:
            return model(points).squeeze(1) - bump(points)

        inside = (torch.rand(count, 2, generator=generator) * 2 - 1).requires_grad_()
        angles = torch.rand(count // 4, generator=generator) * 2 * math.pi
        ring = torch.stack((angles.cos(), angles.sin()), dim=1)
        e_x, e_y = slopes(error(inside), inside)
        residual = slopes(e_x, inside)[0] + slopes(e_y, inside)[1]
        return residual.square().mean() + 10 * error(ring / ring.abs().amax(1, keepdim=True)).square().mean()

    def held_out() -> float:
        return loss(8000, torch.Generator().manual_seed(12345)).item()

    return Loop(model, partial(loss, 128, generator), held_out, 1500, [model[2].weight, model[4].weight])


LOOPS = {
    "transformer": ("Character transformer", partial(characters, 64, 600)),
    "pinn": ("Poisson, new points in each step", physics_informed),
    "tuning": ("Fine-tuning MiniLM", fine_tuning),
    "conv": ("Convolutions with BatchNorm", convolutional),
    "wide": ("Transformer, four times as wide", partial(characters, 256, 300)),
}


def make(name: str, seed: int) -> Loop:
    torch.manual_seed(seed)
    return LOOPS[name][1]()
