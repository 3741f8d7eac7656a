"""Chooses rows at random: for a stratified split into training and test rows, or for a sample."""

import numpy as np

_SPLIT = 200  # a random stream of its own


def split_rows(strata: np.ndarray, test_fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the training rows and the test rows. Each class keeps a training row.

    Unlike scikit-learn's split, this one does not depend on the classes' names.
    """
    order = np.random.default_rng([seed, _SPLIT]).permutation(len(strata))
    by_class = order[np.argsort(strata[order], kind="stable")]
    is_test = np.zeros(len(strata), dtype=bool)
    start = 0
    for count in np.bincount(strata).tolist():
        taken = min(max(round(test_fraction * count), 1), count - 1)
        is_test[by_class[start : start + max(taken, 0)]] = True
        start += count
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def sample_rows(size: int, most: int) -> np.ndarray:
    """Returns a sample of at most `most` rows. It is the same in every run, so that runs can be compared."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, most), replace=False))
