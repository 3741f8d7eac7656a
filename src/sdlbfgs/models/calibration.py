"""From the SVM's scores to probabilities, after Platt (1999). It has no offset, so the likelier class is the label."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from sdlbfgs.models.base import CHUNK_SIZE, Problem

MOST_ROWS = 2 * CHUNK_SIZE  # enough for one number
ROWS_A_FEATURE = 10  # with fewer, the SVM fits its training rows too well for their scores to be a guide


@torch.no_grad()
def fit_slope(problem: Problem) -> float:
    """The log odds of class 1 for each unit of score."""
    is_wide = problem.dataset.size < ROWS_A_FEATURE * problem.dataset.train.features.shape[1]
    examples = problem.test_examples if is_wide else problem.train_examples
    rows = torch.arange(0, len(examples), len(examples) // MOST_ROWS + 1)
    batches = map(examples.take, rows.split(CHUNK_SIZE))
    margins = torch.cat([problem(inputs) * (2 * targets - 1) for inputs, targets in batches]).cpu().double().numpy()
    if not 0 < (size := np.abs(margins).mean()) < np.inf:
        return 0.0
    doubt = 1 / (len(margins) / 2 + 2)  # of each label, so that rows without an error give no certainty

    def loss(log_slope: float) -> float:
        odds = np.exp(log_slope) / size * margins
        return float(np.mean(np.logaddexp(0, -odds) + doubt * odds))

    return float(np.exp(minimize_scalar(loss, bounds=(-10, 10), method="bounded").x) / size)
