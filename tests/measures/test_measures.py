import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import surrogate_is as sis
from surrogate_is.samples.sample import SLIP_CHANCES, Sample
from tests.helpers import assert_agrees, assert_covers

NORMAL = stats.norm()


def shortfall(level):
    return NORMAL.pdf(NORMAL.ppf(level)) / (1 - level)


# Each measure with its value for a standard normal loss. GlueVaR is a blend of two shortfalls and
# a VaR, and DualPower(2) is the mean of the larger of two draws.
NORMAL_VALUES = {
    sis.VaR(0.99): NORMAL.ppf(0.99),
    sis.ExpectedShortfall(0.975): shortfall(0.975),
    sis.RangeVaR(0.9, 0.99): (0.1 * shortfall(0.9) - 0.01 * shortfall(0.99)) / 0.09,
    sis.GlueVaR(0.95, 0.99, 0.3, 0.7): 0.2 * shortfall(0.99)
    + 0.5 * shortfall(0.95)
    + 0.3 * NORMAL.ppf(0.95),
    sis.PowerTail(0.95, 1.0): shortfall(0.95),
    sis.Wang(0.5): 0.5,
    sis.DualPower(2): 1 / math.sqrt(math.pi),
    sis.Distortion(lambda s: min(s / 0.05, 1)): shortfall(0.95),
    sis.Distortion(lambda s: 1.0 * (s > 0.0501)): NORMAL.isf(0.0501),
    sis.Mean(): 0.0,
    sis.EconomicCapital(0.99): NORMAL.ppf(0.99),
    sis.EconomicCapital(0.99, center="median"): NORMAL.ppf(0.99),
    sis.TailProbability(2.0): NORMAL.sf(2),
    sis.TailExpectation(0.95, np.square): 1 + NORMAL.ppf(0.95) * shortfall(0.95),
}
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


@pytest.mark.parametrize("shift", [0.0, 0.7], ids=["crude", "weighted"])
@pytest.mark.parametrize("measure", NORMAL_VALUES, ids=repr)
def test_intervals_cover_and_standard_errors_match(measure, shift):
    draws = np.random.default_rng(1).normal(shift, 1, (200, 2000))
    estimates = [sis.evaluate(measure, x, np.exp(shift**2 / 2 - shift * x)) for x in draws]
    assert_covers(estimates, NORMAL_VALUES[measure])
    stated = np.sqrt(np.mean([estimate.standard_error**2 for estimate in estimates]))
    # The deviation of 200 values is itself off by 5%, so four of those are allowed.
    assert stated / np.std([estimate.value for estimate in estimates]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("measure", "truth"),
    [(sis.ProportionalHazard(0.8), 1.25), (sis.PowerTail(0.9, 0.8), math.log(10) + 1.25)],
)
def test_power_distortions_of_an_exponential(measure, truth):
    losses = np.random.default_rng(2).exponential(3, 50_000)
    assert_agrees(sis.evaluate(measure, losses, 3 * np.exp(-2 * losses / 3)), truth)


def test_var_is_the_lower_quantile_and_shortfall_is_exact_with_atoms():
    for level in (0.5, 0.9, 0.95, 0.99, 0.995):
        assert value(sis.VaR(level), np.arange(1, 1001)) == round(1000 * level)
    losses = [0] * 97 + [10, 10, 40]
    assert value(sis.VaR(0.97), losses) == 0
    assert value(sis.ExpectedShortfall(0.95), losses) == pytest.approx(60 / 5)
    assert value(sis.TailExpectation(0.98, lambda y: y), losses) == pytest.approx(20)
    assert value(sis.TailProbability(10), losses) == pytest.approx(0.01)


def test_crude_var_interval_is_the_order_statistic_one():
    estimate = sis.evaluate(sis.VaR(0.99), np.arange(1, 2001))
    assert estimate.low == pytest.approx(stats.binom.ppf(0.025, 2000, 0.99), abs=1)
    assert estimate.high == pytest.approx(stats.binom.ppf(0.975, 2000, 0.99) + 1, abs=1)


@given(samples, st.sampled_from(DISTORTIONS), st.sampled_from([1e-9, 3.0, 1e12]))
def test_distortions_follow_shifts_and_scales(losses, measure, scale):
    expected = value(measure, losses) + 7
    assert value(measure, scale * (losses + 7)) / scale == pytest.approx(expected, abs=1e-9)


@given(samples, samples, st.sampled_from(DISTORTIONS))
def test_distortions_are_monotone_and_add_over_comonotone_losses(first, second, measure):
    assert value(measure, np.maximum(first, second)) >= value(measure, first) - 1e-9
    apart = value(measure, first) + value(measure, second)
    assert value(measure, np.sort(first) + np.sort(second)) == pytest.approx(apart, abs=1e-6)


@given(samples, samples, st.sampled_from(CONCAVE))
def test_concave_distortions_are_subadditive(first, second, measure):
    assert value(measure, first + second) <= value(measure, first) + value(measure, second) + 1e-6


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
        assert_agrees(sis.evaluate(measure, profits, tail="lower"), truth)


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


@pytest.mark.parametrize("measure", [sis.VaR(0.999), sis.ExpectedShortfall(0.999)])
def test_an_unsupported_level_has_an_infinite_end(measure):
    with pytest.warns(sis.RiskWarning, match="cannot support"):
        estimate = sis.evaluate(measure, np.random.default_rng(4).normal(size=1000))
    assert estimate.high == math.inf


def test_heavy_tails_warn_only_where_the_measure_is_in_doubt():
    rng = np.random.default_rng(5)
    heavy, light = rng.pareto(0.7, 20_000), rng.lognormal(size=20_000)
    estimate = sis.evaluate(sis.ExpectedShortfall(0.99), heavy)
    assert "too heavy" in estimate.warnings[0]
    assert estimate.high == math.inf
    assert sis.evaluate(sis.EconomicCapital(0.99), heavy).low == -math.inf
    assert not sis.evaluate(sis.VaR(0.99), heavy).warnings
    assert not sis.evaluate(sis.ExpectedShortfall(0.99), light).warnings


def test_dominant_weights_warn():
    weights = np.ones(2000)
    weights[-30] = 80
    estimate = sis.evaluate(sis.ExpectedShortfall(0.95), np.arange(2000), weights)
    assert any("few weights dominate" in warning for warning in estimate.warnings)


def test_a_slip_that_no_run_made_still_widens_the_interval():
    # Each of 100 heavy runs at the median has a small chance to reach a loss of 1.
    losses, weights = np.repeat([0.0, 1.0], [100, 1000]), np.repeat([0.0099, 1e-5], [100, 1000])
    slips = np.repeat(3.0 * losses[:, None], 1 + len(SLIP_CHANCES), axis=1)
    slips[:, -8:] = 3.0
    plain = replace(Sample.independent(losses, weights), strata=np.arange(1100) // 2)
    wary = replace(plain, slips=slips)
    error = 0.0099 * np.sqrt(100 * SLIP_CHANCES[-8:].sum())
    assert wary.hidden_error(wary.distribution.values) == pytest.approx(error)
    for measure in (sis.Mean(), sis.TailProbability(0.5)):
        before, after = (measure.bounds(sample, 0.95) for sample in (plain, wary))
        assert after[:3] == before[:3]
        assert before.high < after.high == pytest.approx(0.01 + stats.norm.ppf(0.975) * error)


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


@pytest.mark.parametrize("largest", [-400, -100, -10])
def test_vanishing_ratios_warn_and_do_not_crash(largest):
    ratios = np.exp(np.linspace(largest - 100, largest, 50))
    with pytest.warns(sis.RiskWarning, match="cannot support"):
        assert sis.evaluate(sis.VaR(0.995), np.arange(50), ratios).high == np.inf
