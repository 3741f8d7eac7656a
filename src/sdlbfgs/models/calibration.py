"""From the SVM's scores to probabilities, after Platt (1999). It has no offset, so the likelier class is the label."""

from collections.abc import Callable

import numpy as np
import torch

from sdlbfgs.lightning.supervised import Pair
from sdlbfgs.lightning.svm import SigmoidSVM

MOST_ROWS = 4096  # enough for one number
ROWS_A_FEATURE = 10  # with fewer, the SVM fits its training rows too well for their scores to be a guide
FOLDS = 5
REFIT_STEPS = 30
Read = Callable[[torch.Tensor], Pair]  # gives the examples of these rows


@torch.no_grad()
def fit_slope(svm: SigmoidSVM, read: Read, size: int, is_held_out: bool) -> float:
    """Returns the log odds of class 1 for each unit of score, from `size` validation or training examples."""
    rows = torch.arange(0, size, size // MOST_ROWS + 1)
    if not is_held_out and FOLDS <= size < ROWS_A_FEATURE * len(svm.weight):
        margins = _cross_validated(svm, read, rows)
    else:
        margins = _margins(svm, read(rows))
    return _slope(margins.cpu().double().numpy())


def _margins(svm: SigmoidSVM, batch: Pair) -> torch.Tensor:
    inputs, classes = batch
    return svm(inputs) * (2 * classes - 1)


def _cross_validated(svm: SigmoidSVM, read: Read, rows: torch.Tensor) -> torch.Tensor:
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


def _refitted(svm: SigmoidSVM, batch: Pair) -> SigmoidSVM:
    twin = SigmoidSVM(len(svm.weight), svm.l2, svm.bias is not None).to(svm.weight.device, svm.weight.dtype)

    def closure() -> torch.Tensor:
        for weight in twin.parameters():
            weight.grad = 2 * svm.l2 * weight.detach()
        with torch.no_grad():
            return twin._add_closed_form(batch, 1.0)[0] + svm.l2 * sum(w.square().sum() for w in twin.parameters())

    torch.optim.LBFGS(twin.parameters(), max_iter=REFIT_STEPS, history_size=5, line_search_fn="strong_wolfe").step(
        closure
    )
    return twin


def _slope(margins: np.ndarray) -> float:
    from scipy.optimize import minimize_scalar

    if not 0 < (size := np.abs(margins).mean()) < np.inf:
        return 0.0
    doubt = 1 / (len(margins) / 2 + 2)  # of each label, so that rows without an error give no certainty

    def loss(log_slope: float) -> float:
        odds = np.exp(log_slope) / size * margins
        return float(np.mean(np.logaddexp(0, -odds) + doubt * odds))

    return float(np.exp(minimize_scalar(loss, bounds=(-10, 10), method="bounded").x) / size)
