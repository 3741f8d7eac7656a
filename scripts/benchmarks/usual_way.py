"""SdLBFGS-VR as it is usually written: a DataLoader, autograd, and the two-loop recursion on lists."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.sampler import BatchSampler


def loader(examples: Examples, batches: list[list[int]], dtype: torch.dtype) -> DataLoader:
    targets = torch.from_numpy(examples.targets)
    if not scipy.sparse.issparse(examples.features):
        return DataLoader(TensorDataset(torch.from_numpy(examples.features), targets), batch_sampler=batches)

    def collate(indices: list[int]) -> tuple[Tensor, Tensor]:
        rows = examples.features[indices]
        parts = (torch.from_numpy(part) for part in (rows.indptr, rows.indices, rows.data))
        return torch.sparse_csr_tensor(*parts, rows.shape, dtype=dtype, check_invariants=False), targets[indices]

    return DataLoader(range(len(targets)), batch_sampler=batches, collate_fn=collate)


def two_loop(pairs: list[tuple[Tensor, Tensor, Tensor]], gamma: float, vector: Tensor) -> Tensor:
    vector, weights = vector.clone(), []
    for s, y, rho in reversed(pairs):
        weights.append(rho * s.dot(vector))
        vector.add_(y, alpha=-weights[-1])
    vector /= gamma
    for (s, y, rho), weight in zip(pairs, reversed(weights), strict=True):
        vector.add_(s, alpha=weight - rho * y.dot(vector))
    return vector


def train(examples: Examples, start: Tensor, steps: int, batch_size: int, l2: float, lr: float, delta: float) -> Tensor:
    """Returns the last iterate. Sparse data gets the SVM, and dense data the MNIST network."""
    size, width = examples.features.shape
    sparse = scipy.sparse.issparse(examples.features)
    layers = [nn.Linear(width, 1, bias=False)] if sparse else [nn.Linear(width, 100), nn.Sigmoid(), nn.Linear(100, 10)]
    model = nn.Sequential(*layers).to(start.dtype)

    def gradient(x: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        vector_to_parameters(x, model.parameters())
        model.zero_grad()
        outputs = model(inputs)
        if sparse:
            loss = (1 - torch.tanh(outputs.squeeze(1) * (2 * targets - 1))).mean()
        else:
            loss = nn.functional.cross_entropy(outputs, targets)
        (loss + l2 * sum(weight.square().sum() for weight in model.parameters())).backward()
        return parameters_to_vector([weight.grad for weight in model.parameters()])

    sampler = BatchSampler(size, batch_size, (0, 1))  # the batches of our run with seed 0
    chunks = loader(examples, [part.tolist() for part in np.array_split(range(size), 1 + size // 2048)], start.dtype)
    x, pairs, gamma = start.clone(), [], 1.0
    for k, batch in enumerate(loader(examples, [sampler.batch(k)[1].tolist() for k in range(steps)], start.dtype)):
        if k % sampler.batches_per_pass == 0:
            anchor, full = x, sum(gradient(x, *chunk) * len(chunk[1]) / size for chunk in chunks)
        plain = gradient(x, *batch)
        s = -lr * two_loop(pairs, gamma, plain - gradient(anchor, *batch) + full)
        x = x + s
        y = gradient(x, *batch) - plain
        sy = float(s.dot(y))
        gamma = max(float(y.dot(y)) / sy, delta) if sy > 0 else delta
        if sy < 0.25 * (sbs := gamma * float(s.dot(s))):
            theta = 0.75 * sbs / (sbs - sy)
            y = theta * y + (1 - theta) * gamma * s
        pairs = [*pairs[-19:], (s, y, 1 / s.dot(y))]
    return x
