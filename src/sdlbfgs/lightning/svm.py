"""The paper's nonconvex support vector machine: the loss is 1 - tanh(v <x, u>), with labels v of -1 and +1."""

import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from sdlbfgs.data.batches import Batch, Inputs, SparseRows
from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem


class SigmoidSvm(Problem):
    def __init__(self, num_features: int, num_classes: int | None, l2: NonNegativeFloat, bias: bool) -> None:
        super().__init__(l2)
        if num_classes != 2:
            raise UserError(f"model=svm needs two classes, and this data has {num_classes or 'none'}. Use model=mlp.")
        self.weight = nn.Parameter(torch.zeros(num_features))
        self.bias = nn.Parameter(torch.zeros(())) if bias else None

    def forward(self, inputs: Inputs) -> Tensor:
        scores = inputs @ self.weight
        return scores if self.bias is None else scores + self.bias

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (1 - torch.tanh(outputs * (2 * targets - 1))).mean()

    def classify(self, outputs: Tensor) -> Tensor:
        return (outputs > 0).long()

    def add_gradient(self, batch: Batch, weight: float) -> tuple[Tensor, Tensor]:
        scores = self.forward(batch.inputs).to(self.weight.dtype)
        signs = 2 * batch.targets - 1
        # 1 - tanh(z) = 2 sigmoid(-2z), which keeps its digits where tanh rounds to 1.
        halves = torch.sigmoid(-2 * signs * scores)
        slopes = (halves - 1).mul_(halves).mul_(signs).mul_(4 * weight / len(signs))
        assert self.weight.grad is not None
        if isinstance(batch.inputs, SparseRows):
            batch.inputs.add_weighted_rows(slopes, self.weight.grad)
        else:
            self.weight.grad.addmv_(batch.inputs.T, slopes)
        if self.bias is not None and self.bias.grad is not None:
            self.bias.grad += slopes.sum()
        return 2 * halves.mean(), scores
