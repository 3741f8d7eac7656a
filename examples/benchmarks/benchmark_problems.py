"""The problems of the sweeps `loops`, `distilgpt2`, `fixed` and `quality` that are not built in."""

from functools import cache
from pydoc_data.topics import topics

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import nn
from torch.quasirandom import SobolEngine
from torch.utils.data import TensorDataset

MINILM, GPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"


def surface(points):
    """A smooth function on the square, at so many points to fit and at 5,000 others."""

    def with_values(uniform):
        a, b = (where := 2 * uniform - 1).T
        return where, np.sin(3 * a) * np.cos(4 * b) + np.exp(-8 * ((a - 0.3) ** 2 + b**2))

    train = SobolEngine(2, scramble=True, seed=0).draw(points, dtype=torch.float64).numpy()
    return with_values(train), with_values(np.random.default_rng(1).random((5000, 2)))


def two_convolutions():
    first, second = nn.Conv2d(1, 8, 5, stride=2), nn.Conv2d(8, 16, 5, stride=2)
    layers = nn.Unflatten(1, (1, 28, 28)), first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
    return nn.Sequential(*layers)


@cache
@torch.random.fork_rng(devices=[])
def passages():
    """Pieces of the eight longest of Python's help texts, after MiniLM's lower three layers."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, pieces, labels = AutoTokenizer.from_pretrained(MINILM), [], []
    for label, text in enumerate(sorted(set(topics.values()), key=len, reverse=True)[:8]):
        tokens = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
        pieces.append(tokens.unfold(0, 24, 24)[:240])
        labels.append(torch.full((len(pieces[-1]),), label))
    with torch.no_grad():
        states = AutoModel.from_pretrained(MINILM)(torch.cat(pieces), output_hidden_states=True).hidden_states[3]
    return states, torch.cat(labels)


class UpperLayers(nn.Module):
    """MiniLM's upper three layers, under a new head."""

    def __init__(self, num_classes):
        from transformers import AutoModel

        super().__init__()
        self.body, self.head = AutoModel.from_pretrained(MINILM).encoder.layer[3:], nn.Linear(384, num_classes)
        self.train()

    def forward(self, x):
        for layer in self.body:
            x = output[0] if isinstance(output := layer(x), tuple) else output
        return self.head(x.mean(dim=1))


def gpt2_windows():
    """Python's help texts in windows of 64 tokens, of which 32 are for validation and stand in as the test set too."""
    from transformers import AutoTokenizer

    text = "".join(sorted(set(topics.values())))
    rows = torch.tensor(AutoTokenizer.from_pretrained(GPT2)(text, verbose=False)["input_ids"]).unfold(0, 64, 64)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    return TensorDataset(rows[32:]), TensorDataset(rows[:32]), TensorDataset(rows[:32])


class DistilGpt2(LightningModule):
    def __init__(self):
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.network = AutoModelForCausalLM.from_pretrained(GPT2).train()

    def training_step(self, batch, _=0):
        return self.network(batch[0], labels=batch[0]).loss
