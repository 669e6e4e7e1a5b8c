"""The standard error and the interval of each measure."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is.samples.sample import Sample
from tests.helpers import (
    HEAVY,
    UNSUPPORTED,
    assert_covers,
    assert_errors_match,
    may_warn,
)
from tests.support.normal import NORMAL_VALUES

QUICK = [sis.VaR(0.99), sis.ExpectedShortfall(0.975)]


# Among 200 samples, one may look heavy-tailed or stop short by chance.
@may_warn(HEAVY, UNSUPPORTED)
@pytest.mark.parametrize("shift", [0.0, 0.7], ids=["crude", "weighted"])
@pytest.mark.parametrize(
    "measure",
    [one if one in QUICK else pytest.param(one, marks=pytest.mark.slow) for one in NORMAL_VALUES],
    ids=repr,
)
def test_intervals_cover_and_standard_errors_match(measure, shift):
    draws = np.random.default_rng(1).normal(shift, 1, (200, 2000))
    estimates = [
        sis.evaluate(measure, x, np.exp(shift**2 / 2 - shift * x), weights_are="ratios")
        for x in draws
    ]
    assert_covers(estimates, NORMAL_VALUES[measure])
    assert_errors_match(*np.array([(one.value, one.standard_error) for one in estimates]).T)


def test_crude_var_interval_is_the_order_statistic_one():
    estimate = sis.evaluate(sis.VaR(0.99), np.arange(1, 2001))
    assert estimate.low == pytest.approx(stats.binom.ppf(0.025, 2000, 0.99), abs=1)
    assert estimate.high == pytest.approx(stats.binom.ppf(0.975, 2000, 0.99) + 1, abs=1)


@may_warn(UNSUPPORTED)
def test_a_quantile_among_the_last_few_runs_is_interpolated_unless_losses_tie():
    losses, var = np.arange(1.0, 101), sis.VaR(0.981)
    for values, expected in (
        (losses, np.quantile(losses, 0.981, method="hazen")),
        (losses // 2, 49),
    ):
        sample = replace(Sample.independent(values, np.full(100, 0.01)), interpolates=True)
        assert var.bounds(sample, 0.95).value == pytest.approx(expected)
    assert sis.evaluate(var, losses).value == 99


def test_pairs_that_agree_on_a_discrete_loss_do_not_make_it_certain():
    # Ten strata of a perfectly ranked coin. Its step lies in one of them, in an unknown place.
    losses, weights = np.repeat([0.0, 1.0], [12, 8]), np.full(20, 0.05)
    sample = replace(Sample.independent(losses, weights), strata=np.arange(20) // 2)
    # Two runs of that stratum have the variance 2 p (1 - p), which averages 1/3 over p.
    assert sis.Mean().bounds(sample, 0.95).standard_error == pytest.approx(0.05 / np.sqrt(3))
