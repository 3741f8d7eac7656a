"""Checks what a dataset holds, if it was read from the table of `saving`."""

import numpy as np
import scipy.sparse
from saving import Y

from sdlbfgs.data.split import split_rows

TRAIN, TEST = split_rows(Y, 0.2, 0)


def assert_holds(dataset, features):
    for examples, rows in ((dataset.train, TRAIN), (dataset.test, TEST)):
        found = examples.features.toarray() if scipy.sparse.issparse(examples.features) else examples.features
        np.testing.assert_allclose(found, features[rows], atol=1e-12)
        np.testing.assert_array_equal(examples.targets, Y[rows])


def standardized(features):
    return (features - features[TRAIN].mean(axis=0)) / features[TRAIN].std(axis=0)
