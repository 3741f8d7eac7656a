"""Chooses what `model=auto` is in a regression: a line or a network, and its regularizer.

Both are chosen before the run, on rows set aside from the training rows. So the objective is the same for every
optimizer, and the run then trains on all of those rows.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.dataset import Examples
from sdlbfgs.lightning.mlp import MLP, Activation
from sdlbfgs.optim.auto.minimize import minimize

MOST_ROWS = 5000
FOLDS = 5
ENOUGH_SET_ASIDE = 400  # a network is tried on only as many folds as set aside this many rows
WIDEST_FOR_NETWORK = 2000  # features
# A penalty is l2 times the number of rows, which carries over from a sample to the whole.
LINE_PENALTIES = tuple(10 ** (k / 2) for k in range(-6, 11))
NETWORK_PENALTIES = (1, 0.1, 0.01, 0.001)
Fold = tuple[Examples, Examples]  # the rows that are kept, and those that are set aside
Fit = Callable[[Examples, Any, float], np.ndarray]  # from examples, new features and a penalty to predictions


def choose(train: Examples, hidden: list[int], activation: Activation, seed: int) -> tuple[dict[str, Any], str]:
    """Returns the keys of the best model for `model=mlp`, and a sentence that tells the user of them."""
    if activation == "sigmoid":
        activation = "tanh"  # the default for classes is slow in a regression
    size, width = train.features.shape
    folds = _folds(train, seed)

    errors_of_lines = {penalty: _errors(_fit_line, folds, penalty) for penalty in LINE_PENALTIES}
    penalty = min(errors_of_lines, key=lambda each: errors_of_lines[each].mean())
    errors = errors_of_lines[penalty]
    layers: list[int] = []

    if hidden and width <= WIDEST_FOR_NETWORK:
        for network_penalty, network_errors in _networks(_first_folds(folds), hidden, activation, seed):
            gains = errors[: len(network_errors)] - network_errors
            standard_error = gains.std() / np.sqrt(len(gains))
            if gains.mean() > standard_error:  # so that luck alone seldom wins
                layers = hidden
                penalty = network_penalty
                errors = network_errors

    l2 = float(f"{penalty / size:.2g}")
    return {"hidden": layers, "l2": l2, "activation": activation}, _announcement(layers, l2, activation, errors)


def _announcement(layers: list[int], l2: float, activation: Activation, errors: np.ndarray) -> str:
    """Says what was chosen, with the keys that would give the same model."""
    kind = "network" if layers else "linear model"
    widths = ",".join(map(str, layers))
    sentence = (
        f"Chose a {kind}, with an R² of {1 - errors.mean():.3f} on {len(errors):,} rows set aside from the training "
        f"rows: model=mlp model.hidden=[{widths}] model.l2={l2:g}"
    )
    if layers:
        sentence += (
            f" model.activation={activation}\n"
            "It was tried with sdlbfgs_auto. Other optimizers may need a tuned step or more passes."
        )
    return sentence


def _folds(train: Examples, seed: int) -> list[Fold]:
    rows = np.random.default_rng(seed).permutation(len(train.targets))[:MOST_ROWS]
    parts = np.array_split(rows, min(FOLDS, len(rows)))
    return [(train.at(np.setdiff1d(rows, part)), train.at(part)) for part in parts]


def _first_folds(folds: list[Fold]) -> list[Fold]:
    """Returns the fewest folds that set aside enough rows, or all of them."""
    set_aside = np.cumsum([len(aside.targets) for _, aside in folds])
    return folds[: set_aside.searchsorted(ENOUGH_SET_ASIDE) + 1]


def _errors(fit: Fit, folds: list[Fold], penalty: float) -> np.ndarray:
    """Returns the squared error of each row that is set aside, under a fit to the other rows."""
    return np.concatenate([(fit(kept, aside.features, penalty) - aside.targets) ** 2 for kept, aside in folds])


def _fit_line(kept: Examples, features: Any, penalty: float) -> np.ndarray:
    from sklearn.linear_model import Ridge  # scikit-learn takes a second to import

    return Ridge(penalty, solver="lsqr", max_iter=100).fit(*kept).predict(features)


def _networks(
    folds: list[Fold], hidden: list[int], activation: Activation, seed: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yields each penalty with its network's errors, from the strongest down, until they have clearly risen."""

    def fit(kept: Examples, features: Any, penalty: float) -> np.ndarray:
        size = len(kept.targets)
        examples = _on_cpu(kept)
        is_sparse = scipy.sparse.issparse(features)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = MLP(features.shape[1], None, hidden, activation, penalty / size, sparse=is_sparse)

        def loss(rows: torch.Tensor) -> torch.Tensor:
            return model.loss(examples.take(rows)) + model.l2 * sum(w.square().sum() for w in model.parameters())

        minimize(loss, model.parameters(), size, seed=seed)
        new = _on_cpu(Examples(features, np.zeros(features.shape[0])))
        inputs, _ = new.take(slice(0, len(new)))
        return model(inputs).detach().numpy().ravel()

    least = np.inf
    for penalty in NETWORK_PENALTIES:
        errors = _errors(fit, folds, penalty)
        yield penalty, errors
        if errors.mean() > 1.05 * least:
            return
        least = min(least, errors.mean())


def _on_cpu(examples: Examples) -> ResidentExamples:
    return ResidentExamples(examples, torch.float32, torch.device("cpu"))
