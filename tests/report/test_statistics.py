import itertools
import math
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from sdlbfgs.report.cells import estimate_of
from sdlbfgs.report.statistics import SIGNIFICANCE, expected_least, holm, mean_and_error, paired_p_value


@pytest.mark.parametrize("count", [2, 3, 10])
def test_the_error_and_the_test_are_scipys(count):
    first, second = np.random.default_rng(count).normal(size=(2, count)) - 1
    assert mean_and_error(list(first)) == pytest.approx((first.mean(), stats.sem(first)))
    expected = stats.ttest_rel(first, second).pvalue
    assert paired_p_value(list(first), list(second)) == pytest.approx(expected)
    assert paired_p_value(list(np.exp(first)), list(np.exp(second))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("first", "second", "p_value"),
    [
        ([1, 2, 3], [1, 2, 3], 1),
        ([1, 2, 3], [1 + 1e-8, 2 + 2e-8, 3 + 3e-8], 1),
        ([1, 1], [2, 2], 0),
        ([1], [2], math.nan),
        ([1, 2], [2, math.inf], math.nan),
    ],
)
def test_the_test_at_its_limits(first, second, p_value):
    np.testing.assert_equal(paired_p_value(first, second), p_value)


def test_holms_correction_on_an_example_by_hand():
    np.testing.assert_allclose(holm([0.04, math.nan, 0.01, 0.03, 0.9]), [0.09, math.nan, 0.04, 0.09, 0.9])


def test_two_equal_methods_are_told_apart_in_one_study_of_twenty():
    rng = np.random.default_rng(0)
    draws = np.exp(5 * rng.normal(size=(2000, 1, 5)) + rng.normal(size=(2000, 2, 5)))  # the seeds differ far more
    share = fmean(paired_p_value(list(first), list(second)) < SIGNIFICANCE for first, second in draws)
    assert share == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_expected_best_is_the_mean_over_all_subsets(count):
    values = np.random.default_rng(count).integers(5, size=count).tolist()
    means = [fmean(map(min, itertools.combinations(values, drawn))) for drawn in range(1, count + 1)]
    assert expected_least(values) == pytest.approx(means)


@pytest.mark.parametrize(
    ("metric", "mean", "error", "text"),
    [
        ("train_loss", 0.123456, 0.00123, "0.1235 ± 0.0012"),
        ("train_loss", 1.23456e-5, 4.56e-7, "(1.235 ± 0.046)e-5"),
        ("train_loss", 123456.0, 4567.0, "(1.235 ± 0.046)e5"),
        ("train_loss", -12.3456, math.nan, "-12.35"),
        ("train_loss", 0.5, 1e-17, "0.50000000 ± 0.00000000"),
        ("train_loss", 0.0, 0.0, "0.0000000 ± 0.0000000"),
        ("test_accuracy", 0.97123, 0.00123, "(97.12 ± 0.12)%"),
        ("train_loss", math.nan, math.nan, ""),
    ],
)
def test_a_mean_is_rounded_by_its_error(metric, mean, error, text):
    assert str(estimate_of({"metric": metric, "mean": mean, "standard_error": error})) == text
