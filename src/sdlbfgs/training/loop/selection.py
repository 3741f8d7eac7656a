"""What `model=auto` is in a regression: a line or a network, and its regularizer.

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

MOST_ROWS, FOLDS = 5000, 5
ENOUGH_SET_ASIDE = 400  # rows, from where the other folds are not needed
WIDEST_FOR_NETWORK = 2000
# Each is l2 times the number of rows, which carries over from a sample to the whole.
LINE_PENALTIES = tuple(10 ** (k / 2) for k in range(-6, 11))
NETWORK_PENALTIES = (1, 0.1, 0.01, 0.001)
Fit = Callable[[Examples, Any, float], np.ndarray]  # from examples, new features and a penalty to predictions


def choose(train: Examples, hidden: list[int], activation: Activation, seed: int) -> tuple[dict[str, Any], str]:
    """The network's keys, and a sentence for the user."""
    activation = "tanh" if activation == "sigmoid" else activation  # the default for classes is slow in a regression
    size, width = train.features.shape
    folds = _folds(train, seed)
    few = np.cumsum([len(aside.targets) for _, aside in folds]).searchsorted(ENOUGH_SET_ASIDE) + 1
    lines = {penalty: _errors(_fit_line, folds, penalty) for penalty in LINE_PENALTIES}
    penalty = min(lines, key=lambda each: lines[each].mean())
    layers, errors = [], lines[penalty]
    if hidden and width <= WIDEST_FOR_NETWORK:
        for candidate, found in _networks(folds[:few], hidden, activation, seed):
            gains = errors[: len(found)] - found
            if gains.mean() > gains.std() / np.sqrt(len(gains)):  # so that luck alone seldom wins
                layers, penalty, errors = hidden, candidate, found
    l2 = float(f"{penalty / size:.2g}")
    sentence = (
        f"Chose a {'network' if layers else 'linear model'}, with an R² of {1 - errors.mean():.3f} on {len(errors):,} "
        f"rows set aside from the training rows: model=mlp model.hidden=[{','.join(map(str, layers))}] model.l2={l2:g}"
    )
    if layers:
        sentence += (
            f" model.activation={activation}\n"
            "It was tried with sdlbfgs_auto. Other optimizers may need a tuned step or more passes."
        )
    return {"hidden": layers, "l2": l2, "activation": activation}, sentence


def _folds(train: Examples, seed: int) -> list[tuple[Examples, Examples]]:
    rows = np.random.default_rng(seed).permutation(len(train.targets))[:MOST_ROWS]
    parts = np.array_split(rows, min(FOLDS, len(rows)))
    return [(train.at(np.setdiff1d(rows, part)), train.at(part)) for part in parts]


def _errors(fit: Fit, folds: list[tuple[Examples, Examples]], penalty: float) -> np.ndarray:
    return np.concatenate([(fit(kept, aside.features, penalty) - aside.targets) ** 2 for kept, aside in folds])


def _fit_line(kept: Examples, features: Any, penalty: float) -> np.ndarray:
    from sklearn.linear_model import Ridge  # scikit-learn takes a second to import

    return Ridge(penalty, solver="lsqr", max_iter=100).fit(*kept).predict(features)


def _networks(
    folds: list[tuple[Examples, Examples]], hidden: list[int], activation: Activation, seed: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yields each penalty with its network's errors, from the strongest down, until they have clearly risen."""

    def fit(kept: Examples, features: Any, penalty: float) -> np.ndarray:
        size, dtype, device = len(kept.targets), torch.float32, torch.device("cpu")
        examples = ResidentExamples(kept, dtype, device)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = MLP(
                features.shape[1], None, hidden, activation, penalty / size, sparse=scipy.sparse.issparse(features)
            )

        def loss(rows: torch.Tensor) -> torch.Tensor:
            return model.loss(examples.take(rows)) + model.l2 * sum(w.square().sum() for w in model.parameters())

        minimize(loss, model.parameters(), size, seed=seed)
        new = ResidentExamples(Examples(features, np.zeros(features.shape[0])), dtype, device)
        return model(new.take(slice(0, len(new)))[0]).detach().numpy().ravel()

    least = np.inf
    for penalty in NETWORK_PENALTIES:
        errors = _errors(fit, folds, penalty)
        yield penalty, errors
        if errors.mean() > 1.05 * least:
            return
        least = min(least, errors.mean())
