"""What a user might name by `_target_`."""

import os
import signal

import numpy as np
import torch
from torch import nn


def stateful(num_features, num_classes):
    return nn.Sequential(nn.Linear(num_features, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, num_classes))


def smooth(num_features, outputs=1):
    return nn.Sequential(nn.Linear(num_features, 8), nn.Tanh(), nn.Linear(8, outputs))


class Doomed(nn.Linear):
    """A layer that, on the second rank, dies or raises in the middle of training."""

    def __init__(self, num_features, dies):
        super().__init__(num_features, 2)
        self.calls = 0
        self.dies = dies

    def forward(self, inputs):
        self.calls += 1
        if self.calls == 20 and os.environ["LOCAL_RANK"] == "1":
            if self.dies:
                os.kill(os.getpid(), signal.SIGKILL)
            raise ZeroDivisionError("in the user's model")
        return super().forward(inputs)


def blobs(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=301)
    return rng.normal(size=(301, 5)) + 2 * labels[:, None], np.array(["no", "yes"])[labels]


def curve():
    x = torch.linspace(-1, 1, 300).unsqueeze(1)
    return torch.utils.data.TensorDataset(x[::2], x[::2] ** 2), torch.utils.data.TensorDataset(x[1::2], x[1::2] ** 2)


def tokens():
    words = np.random.default_rng(0).integers(6, size=(200, 3))
    return words, (words[:, 0] > 2).astype(int)


def embedding():
    return nn.Sequential(nn.Embedding(6, 2), nn.Flatten(), nn.Linear(6, 2))


def images():
    return np.random.default_rng(0).normal(size=(40, 4, 4)), np.arange(40) % 3
