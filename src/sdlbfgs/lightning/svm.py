"""The paper's nonconvex support vector machine."""

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs, SparseRows
from sdlbfgs.lightning.module import MakeOptimizer
from sdlbfgs.lightning.supervised import SupervisedBatch, SupervisedModule, closed_form_holds, gradient_of
from sdlbfgs.optim.optimizers import SdLBFGSVR


class SigmoidSVM(SupervisedModule):
    """The nonconvex support vector machine of the paper's section 5.

    With the weights `x`, the loss of an example with the features `u` and a label `v` of -1 or 1 is

    ```text
    1 - tanh(v <x, u>)
    ```

    A batch is `(features, classes)`, with the classes 0 and 1 for those labels. The weights start at zero. Validation
    and testing log the accuracy beside the loss, as `val_accuracy` and `test_accuracy`.

    Args:
        num_features: The length of an example.
        l2: The weight of the parameters' squared norm in the objective.
        bias: Whether the score has a constant term.
        optimizer: A function or class that makes the optimizer from the parameters.
        capture: Whether to replay each step as a CUDA graph, as in `ClosureModule`.

    Examples:
        >>> svm = SigmoidSVM(3)
        >>> svm.loss((torch.eye(3), torch.tensor([0, 1, 1]))).item()
        1.0
    """

    def __init__(
        self,
        num_features: int,
        l2: float = 1e-4,
        bias: bool = False,
        optimizer: MakeOptimizer = SdLBFGSVR,
        *,
        capture: bool = False,
    ) -> None:
        super().__init__(optimizer, l2, capture)
        self.save_hyperparameters(ignore=["optimizer", "capture"])
        self.weight = nn.Parameter(torch.zeros(num_features))
        self.bias = nn.Parameter(torch.zeros(())) if bias else None

    def forward(self, inputs: Inputs) -> Tensor:
        """Returns each example's score, which is `<x, u>` plus the bias if there is one.

        Args:
            inputs: The features, with a row for each example.
        """
        scores = inputs @ self.weight
        return scores if self.bias is None else scores + self.bias

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean loss of these scores.

        Args:
            outputs: The scores that `forward` returned.
            targets: The class of each example, which is 0 or 1.
        """
        return (1 - torch.tanh(outputs * (2 * targets - 1))).mean()

    def classify(self, outputs: Tensor) -> Tensor:
        """Returns the class 1 for each positive score, and 0 for any other.

        Args:
            outputs: The scores that `forward` returned.
        """
        return (outputs > 0).long()

    def _has_closed_form(self, batch: SupervisedBatch) -> bool:
        return closed_form_holds(self, SigmoidSVM, batch)

    def _add_closed_form(self, batch: SupervisedBatch, weight: float) -> tuple[Tensor, Tensor]:
        """Adds `weight` times the loss's gradient to each `.grad`. Returns the loss and the outputs."""
        inputs, classes = batch
        scores = self.forward(inputs)
        # With z = v <x, u>, the loss 1 - tanh(z) is 2 sigmoid(-2z), which keeps its digits where tanh rounds to 1.
        factors = torch.rsub(classes.to(scores.dtype), 2, alpha=4)  # -2v
        half_losses = (factors * scores).sigmoid_()
        slopes = torch.ops.aten.sigmoid_backward.default(factors, half_losses).mul_(2 * weight / len(factors))
        if isinstance(inputs, SparseRows):
            inputs.add_weighted_rows(slopes, gradient_of(self.weight))
        else:
            gradient_of(self.weight).addmv_(inputs.T, slopes)
        if self.bias is not None:
            gradient_of(self.bias).add_(slopes.sum())
        return 2 * half_losses.mean(), scores
