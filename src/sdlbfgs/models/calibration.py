"""From the SVM's scores to probabilities, after Platt (1999). It has no offset, so the likelier class is the label."""

import numpy as np
import torch

from sdlbfgs.data.batches import FIXED_DRAW, Batch, Request
from sdlbfgs.models.base import CHUNK_SIZE
from sdlbfgs.lightning.svm import SigmoidSvm

MOST_ROWS = 2 * CHUNK_SIZE  # enough for one number
ROWS_A_FEATURE = 10  # with fewer, the SVM fits its training rows too well for their scores to be a guide
FOLDS, REFIT_STEPS = 5, 30


@torch.no_grad()
def fit_slope(svm: SigmoidSvm) -> float:
    """The log odds of class 1 for each unit of score: from the validation rows, or else from the training rows."""
    examples = svm.evaluated.get("val") or svm.train_examples
    rows = torch.arange(0, len(examples), len(examples) // MOST_ROWS + 1)
    if "val" not in svm.evaluated and FOLDS <= svm.dataset.size < ROWS_A_FEATURE * len(svm.weight):
        margins = _cross_validated(svm, rows)
    else:
        margins = torch.cat([_margins(svm, batch) for batch in examples.read([Request(rows, FIXED_DRAW)])])
    return _slope(margins.cpu().double().numpy())


def _margins(svm: SigmoidSvm, batch: Batch) -> torch.Tensor:
    return svm(batch.inputs) * (2 * batch.targets - 1)


def _cross_validated(svm: SigmoidSvm, rows: torch.Tensor) -> torch.Tensor:
    """Each row's margin under a twin that was fitted without it, scaled to the SVM's own margins."""
    margins = []
    for fold in range(FOLDS):
        is_aside = torch.arange(len(rows)) % FOLDS == fold
        kept, aside = svm.train_examples.read([Request(rows[mask], FIXED_DRAW) for mask in (~is_aside, is_aside)])
        twin = _refitted(svm, kept)
        scale = _margins(svm, kept).abs().mean() / _margins(twin, kept).abs().mean()
        margins.append(scale.nan_to_num(0) * _margins(twin, aside))
    return torch.cat(margins)


def _refitted(svm: SigmoidSvm, batch: Batch) -> SigmoidSvm:
    twin = SigmoidSvm(len(svm.weight), 2, svm.l2, svm.bias is not None).to(svm.weight.device, svm.weight.dtype)

    def closure() -> torch.Tensor:
        for weight in twin.parameters():
            weight.grad = 2 * svm.l2 * weight.detach()
        with torch.no_grad():
            return twin.add_gradient(batch, 1.0)[0] + svm.l2 * sum(w.square().sum() for w in twin.parameters())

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
