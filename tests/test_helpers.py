"""The statistical checks fail where they should, and seldom elsewhere."""

import warnings

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from tests.helpers import (
    HEAVY,
    assert_agrees,
    assert_covers,
    assert_errors_match,
    assert_unbiased,
    may_warn,
)

SCORES = stats.norm.ppf((np.arange(200) + 0.5) / 200)


def estimate(value, low, high, confidence=0.95):
    return sis.Estimate(sis.Mean(), value, 1.0, low, high, confidence)


@pytest.mark.parametrize(
    ("low", "high"), [(-np.inf, np.inf), (-1, np.inf), (-np.inf, 1), (np.nan, 1)]
)
def test_an_interval_that_is_not_finite_neither_covers_nor_agrees(low, high):
    with pytest.raises(AssertionError, match="0 of 30 cover"):
        assert_covers([estimate(0, low, high)] * 30, 0)
    with pytest.raises(AssertionError):
        assert_agrees(estimate(0, low, high), 0)


def test_coverage_is_judged_by_the_binomial_law():
    hit, miss = estimate(0, -1, 1), estimate(2, 1, 3)
    # Of 30 sound intervals, 7 or more miss once in 1,700 times, and 8 or more once in 12,000.
    assert_covers([hit] * 23 + [miss] * 7, 0)
    with pytest.raises(AssertionError, match="22 of 30"):
        assert_covers([hit] * 22 + [miss] * 8, 0)
    with pytest.raises(AssertionError, match="could not fail"):
        assert_covers([miss] * 3, 0)


@pytest.mark.parametrize(
    ("confidence", "options", "stretch"),
    [(0.95, {"df": np.inf}, 3.891 / 1.960), (0.95, {}, 7.885 / 2.365), (0.9999, {}, 1)],
)
def test_each_side_of_an_interval_is_stretched_by_students_law(confidence, options, stretch):
    for side in (-1, 3):
        assert_agrees(estimate(0, -1, 3, confidence), 0.99 * stretch * side, **options)
        with pytest.raises(AssertionError):
            assert_agrees(estimate(0, -1, 3, confidence), 1.01 * stretch * side, **options)


def test_a_simulated_truth_brings_its_own_error():
    assert_agrees(estimate(0, 0, 0), 3.8, truth_error=1)
    with pytest.raises(AssertionError):
        assert_agrees(estimate(0, 0, 0), 4.0, truth_error=1)


def test_a_bias_is_found_and_a_test_too_rough_to_find_it_fails():
    error = stats.sem(SCORES)
    assert_unbiased(SCORES, 3.5 * error, resolves=5 * error)
    for truth, resolves in ((4.5 * error, np.inf), (-4.5 * error, np.inf), (0, 3 * error)):
        with pytest.raises(AssertionError):
            assert_unbiased(SCORES, truth, resolves)


@pytest.mark.parametrize("wrong", [0.75, 1.3])
def test_errors_of_the_wrong_size_are_found(wrong):
    assert_errors_match(SCORES, np.ones(200))
    with pytest.raises(AssertionError):
        assert_errors_match(SCORES, np.full(200, wrong))


@may_warn(HEAVY)
def test_only_a_warning_that_is_allowed_for_passes():
    warnings.warn(f"The tail looks {HEAVY}.", sis.RiskWarning, stacklevel=1)
    with pytest.raises(sis.RiskWarning):
        warnings.warn("Something else.", sis.RiskWarning, stacklevel=1)
