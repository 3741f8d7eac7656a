"""Fits the slope that turns the SVM's scores into log odds, after Platt (1999).

The fit has no offset, so the likelier class is always the one that the SVM predicts.
"""

from collections.abc import Callable

import numpy as np
import torch

from sdlbfgs.lightning.supervised import SupervisedBatch
from sdlbfgs.lightning.svm import SigmoidSVM

MOST_ROWS = 4096  # which are enough to fit one number
ROWS_A_FEATURE = 10  # with fewer, the SVM fits its training rows too well for their scores to be a guide
FOLDS = 5
REFIT_STEPS = 30
ReadRows = Callable[[torch.Tensor], SupervisedBatch]  # gives the examples of these rows


@torch.no_grad()
def fit_slope(svm: SigmoidSVM, read: ReadRows, size: int, is_held_out: bool) -> float:
    """Returns the log odds of class 1 for each unit of score, from `size` validation or training examples."""
    rows = torch.arange(0, size, size // MOST_ROWS + 1)
    if not is_held_out and FOLDS <= size < ROWS_A_FEATURE * len(svm.weight):
        margins = _cross_validated(svm, read, rows)
    else:
        margins = _margins(svm, read(rows))
    return _slope(margins.cpu().double().numpy())


def _margins(svm: SigmoidSVM, batch: SupervisedBatch) -> torch.Tensor:
    """Returns the scores, signed so that a right answer is positive."""
    inputs, classes = batch
    return svm(inputs) * (2 * classes - 1)


def _cross_validated(svm: SigmoidSVM, read: ReadRows, rows: torch.Tensor) -> torch.Tensor:
    """Returns each row's margin under a twin that was fitted without it, scaled to the SVM's own margins."""
    margins = []
    for fold in range(FOLDS):
        is_aside = torch.arange(len(rows)) % FOLDS == fold
        kept = read(rows[~is_aside])
        aside = read(rows[is_aside])
        twin = _refitted(svm, kept)
        scale = _margins(svm, kept).abs().mean() / _margins(twin, kept).abs().mean()
        margins.append(scale.nan_to_num(0) * _margins(twin, aside))
    return torch.cat(margins)


def _refitted(svm: SigmoidSVM, batch: SupervisedBatch) -> SigmoidSVM:
    """Returns a new SVM with the same settings, fitted to this batch alone."""
    twin = SigmoidSVM(len(svm.weight), svm.l2, svm.bias is not None).to(svm.weight.device, svm.weight.dtype)

    @torch.no_grad()
    def closure() -> torch.Tensor:
        for weight in twin.parameters():
            weight.grad = 2 * svm.l2 * weight
        loss, _ = twin._add_closed_form(batch, 1.0)
        return loss + svm.l2 * sum(weight.square().sum() for weight in twin.parameters())

    optimizer = torch.optim.LBFGS(
        twin.parameters(), max_iter=REFIT_STEPS, history_size=5, line_search_fn="strong_wolfe"
    )
    optimizer.step(closure)
    return twin


def _slope(margins: np.ndarray) -> float:
    """Returns the slope under which these margins are likeliest, or 0 if they say nothing."""
    from scipy.optimize import minimize_scalar

    mean_size = np.abs(margins).mean()
    if not 0 < mean_size < np.inf:
        return 0.0
    # Each label is taken to be wrong with this chance, or rows without an error would give an infinite slope.
    doubt = 1 / (len(margins) / 2 + 2)

    def loss(log_slope: float) -> float:
        log_odds = np.exp(log_slope) / mean_size * margins
        return float(np.mean(np.logaddexp(0, -log_odds) + doubt * log_odds))

    best = minimize_scalar(loss, bounds=(-10, 10), method="bounded")
    return float(np.exp(best.x) / mean_size)
