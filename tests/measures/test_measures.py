"""The values of the measures, and their axioms."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import surrogate_is as sis
from tests.helpers import (
    DOMINANT,
    HEAVY,
    TOO_WIDE,
    UNSUPPORTED,
    assert_agrees,
    may_warn,
)
from tests.support.normal import NORMAL, shortfall

# A value is exact on a dozen losses, however little they say of a law.
on_few_losses = may_warn(UNSUPPORTED, DOMINANT, HEAVY, TOO_WIDE)

DISTORTIONS = [
    sis.VaR(0.8),
    sis.ExpectedShortfall(0.7),
    sis.RangeVaR(0.6, 0.9),
    sis.GlueVaR(0.6, 0.9, 0.2, 0.5),
    sis.PowerTail(0.7, 0.5),
    sis.Wang(1),
    sis.ProportionalHazard(0.5),
    sis.DualPower(3),
    sis.Mean(),
]
CONCAVE = [DISTORTIONS[i] for i in (1, 4, 5, 6, 7, 8)]
samples = st.lists(st.integers(-50, 50), min_size=12, max_size=12).map(np.array)


def value(measure, losses, **options):
    return sis.evaluate(measure, losses, **options).value


@pytest.mark.parametrize(
    ("measure", "truth"),
    [(sis.ProportionalHazard(0.8), 1.25), (sis.PowerTail(0.9, 0.8), math.log(10) + 1.25)],
)
def test_power_distortions_of_an_exponential(measure, truth):
    losses = np.random.default_rng(2).exponential(3, 50_000)
    assert_agrees(sis.evaluate(measure, losses, 3 * np.exp(-2 * losses / 3)), truth, df=np.inf)


@on_few_losses
def test_var_is_the_lower_quantile_and_shortfall_is_exact_with_atoms():
    for level in (0.5, 0.9, 0.95, 0.99, 0.995):
        assert value(sis.VaR(level), np.arange(1, 1001)) == round(1000 * level)
    losses = [0] * 97 + [10, 10, 40]
    assert value(sis.VaR(0.97), losses) == 0
    assert value(sis.ExpectedShortfall(0.95), losses) == pytest.approx(60 / 5)
    assert value(sis.TailExpectation(0.98, lambda y: y), losses) == pytest.approx(20)
    assert value(sis.TailProbability(10), losses) == pytest.approx(0.01)


@on_few_losses
@given(samples, st.sampled_from(DISTORTIONS), st.sampled_from([1e-9, 3.0, 1e12]))
def test_distortions_follow_shifts_and_scales(losses, measure, scale):
    expected = value(measure, losses) + 7
    assert value(measure, scale * (losses + 7)) / scale == pytest.approx(expected, abs=1e-9)


@on_few_losses
@given(samples, samples, st.sampled_from(DISTORTIONS))
def test_distortions_are_monotone_and_add_over_comonotone_losses(first, second, measure):
    assert value(measure, np.maximum(first, second)) >= value(measure, first) - 1e-9
    apart = value(measure, first) + value(measure, second)
    assert value(measure, np.sort(first) + np.sort(second)) == pytest.approx(apart, abs=1e-6)


@on_few_losses
@given(samples, samples, st.sampled_from(CONCAVE))
def test_concave_distortions_are_subadditive(first, second, measure):
    assert value(measure, first + second) <= value(measure, first) + value(measure, second) + 1e-6


@on_few_losses
@given(samples, st.sampled_from(DISTORTIONS))
def test_a_weight_counts_like_repeats(losses, measure):
    repeats = np.arange(12) % 3
    weighted = value(measure, losses, weights=repeats / repeats.mean())
    assert weighted == pytest.approx(value(measure, np.repeat(losses, repeats)), abs=1e-6)


def test_lower_tail_reports_on_the_own_scale():
    profits = np.random.default_rng(3).normal(10, 1, 20_000)
    for measure, truth in {
        sis.VaR(0.99): 10 - NORMAL.ppf(0.99),
        sis.ExpectedShortfall(0.99): 10 - shortfall(0.99),
        sis.Mean(): 10,
        sis.EconomicCapital(0.99): -NORMAL.ppf(0.99),
        sis.TailProbability(8): NORMAL.cdf(-2),
        sis.TailExpectation(0.99, lambda y: 2 * y): 20 - 2 * shortfall(0.99),
    }.items():
        assert_agrees(sis.evaluate(measure, profits, tail="lower"), truth, df=np.inf)


def test_measures_are_frozen_hashable_values():
    assert len({sis.VaR(0.99), sis.VaR(np.float64(0.99)), sis.ExpectedShortfall(0.99)}) == 2
    assert pickle.loads(pickle.dumps(DISTORTIONS)) == DISTORTIONS
    assert repr(sis.VaR(0.995)) == "VaR(0.995)"
    assert repr(sis.EconomicCapital(0.999, "median")) == "EconomicCapital(0.999, 'median')"
    with pytest.raises(AttributeError):
        sis.VaR(0.99).level = 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sis.VaR(99.5), "level.*99.5.*write 0.995"),
        (lambda: sis.VaR(1), "between 0 and 1"),
        (lambda: sis.VaR("0.99"), "must be a number"),
        (lambda: sis.VaR(1 - 1e-13), "past the limit"),
        (lambda: sis.ExpectedShortfall(math.nan), "finite"),
        (lambda: sis.RangeVaR(0.99, 0.9), "smaller level first"),
        (lambda: sis.GlueVaR(0.9, 0.99, 0.8, 0.2), "h1 <= h2"),
        (lambda: sis.PowerTail(0.99, 0), "gamma must be above 0"),
        (lambda: sis.EconomicCapital(0.99, "mode"), "'mean' or 'median'"),
        (lambda: sis.Distortion(lambda s: s / 2), r"g\(1\) = 0.5"),
        (lambda: sis.Distortion(lambda s: s + np.sin(2 * np.pi * s)), "decreases"),
        (lambda: sis.evaluate(sis.Mean(), [1, math.nan]), r"losses\[1\] is nan"),
        (lambda: sis.evaluate(sis.Mean(), np.ma.array([1, 2], mask=[0, 1])), r"losses\[1\]"),
        (lambda: sis.evaluate(sis.Mean(), [1, 2], [1, -1]), r"weights\[1\] is -1"),
        (lambda: sis.evaluate(sis.Mean(), [1, 2], [1, math.nan]), r"weights\[1\] is nan"),
        (lambda: sis.evaluate(sis.Mean(), [1, 2], [1]), "one per loss"),
        (lambda: sis.evaluate(0.99, [1, 2]), "risk measure"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_level_under_one_half_warns():
    with pytest.warns(sis.RiskWarning, match="write 0.995"):
        sis.VaR(0.005)
