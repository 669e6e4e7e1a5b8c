"""The difference estimator, against sums worked by hand and against all possible draws."""

import itertools

import numpy as np
import pytest
from scipy import stats

from surrogate_is.samples.difference import difference_estimate
from surrogate_is.samples.sample import Sample

NONE = np.empty(0)


def test_equal_weights_give_the_mean_and_its_textbook_error():
    x = np.random.default_rng(0).gamma(2, size=(50, 3))
    means = Sample.independent(x[:, 0], np.full(50, 0.02)).means(x)
    np.testing.assert_allclose(means.values, x.mean(axis=0))
    np.testing.assert_allclose(means.standard_errors, stats.sem(x))
    assert means[:1].spread(np.zeros(50, int)).degrees_of_freedom == pytest.approx(49)
    assert means[:2].correlation() == pytest.approx(np.corrcoef(x.T)[0, 1])


def test_the_error_of_a_difference_allows_for_the_runs_that_it_shares():
    x = np.random.default_rng(1).standard_normal((40, 2)) @ [[1, 1], [0, 0.01]]
    means = Sample.independent(x[:, 0], np.full(40, 0.025)).means(x)
    change = means.mapped(lambda terms: terms @ [[-1], [1]])
    assert change.standard_errors == pytest.approx(stats.sem(x[:, 1] - x[:, 0]))


def test_over_all_draws_from_a_table_the_estimate_and_its_variance_are_unbiased():
    losses, predicted = np.array([1.0, 4, 2, 9, 7, 30]), np.array([0.0, 5, 5, 5, 9, 12])
    found = [
        difference_estimate(
            (losses - predicted)[list(rows), None],
            np.full(3, 1 / 3),
            np.zeros(3, int),
            np.full(3, 0.5),
            np.array([[predicted.mean()]]),
            np.empty((0, 1)),
        )
        for rows in itertools.combinations(range(6), 3)
    ]
    values = [means.values[0] for means in found]
    assert np.mean(values) == pytest.approx(losses.mean())
    assert np.mean([means.standard_errors**2 for means in found]) == pytest.approx(np.var(values))


@pytest.mark.parametrize(("anticipated", "of_runs"), [(0.0, 4.0), (1.0, 4.0), (3.0, 9.0)])
def test_the_pools_variance_is_added_to_the_larger_of_the_runs(anticipated, of_runs):
    """A pair of terms that differ by 2 shows the variance 4, and two groups 4 apart the same."""
    residuals, strata, groups = np.array([[1.0], [3.0]]), np.zeros(2, int), np.array([[8.0], [12]])
    means = difference_estimate(
        residuals, np.ones(2), strata, NONE, groups, np.array([[anticipated]])
    )
    assert means.values == pytest.approx(14)
    assert means.standard_errors**2 == pytest.approx(of_runs + 4)
    assert means.spread(strata).variance == pytest.approx(of_runs + 4)
