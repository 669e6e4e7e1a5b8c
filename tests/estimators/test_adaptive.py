"""AdaptiveIS against the normal law's closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

import surrogate_is as sis
from surrogate_is.estimators.adaptive.quantiles import KINDS, WeightedVaR
from surrogate_is.estimators.adaptive.search import Search
from surrogate_is.samples.sample import Sample
from tests.helpers import (
    DOMINANT,
    FALSE_ALARM,
    TOO_WIDE,
    UNSUPPORTED,
    assert_agrees,
    assert_unbiased,
    may_warn,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

VAR = sis.VaR(0.9999)
Z = stats.norm.ppf(VAR.level)
NORMALS = sis.Inputs([stats.norm()] * 2)


def first(x):
    return x[:, 0]


@pytest.mark.parametrize("thresholds", [None, (1.0, Z), (None, Z)])
def test_the_shift_finds_the_least_variance(thresholds):
    estimator = sis.AdaptiveIS(VAR, 20_000, thresholds=thresholds, random_state=0)
    estimate = estimator.fit(first, NORMALS).estimate()[VAR]
    assert_agrees(estimate, Z, df=np.inf)

    def second_moment(shift):
        return np.exp(shift @ shift) * stats.norm.sf(Z + shift[0])

    best = optimize.minimize(lambda shift: np.log(second_moment(shift)), [0, 0]).x
    # The moderate threshold keeps a tenth of its pull, so the shift stops a little short.
    assert second_moment(estimator.shift_) < 1.5 * second_moment(best)


def test_the_shift_stays_within_the_first_principal_component():
    inputs = sis.Inputs([stats.norm()] * 3, correlation=0.7 + 0.3 * np.eye(3))
    estimator = sis.AdaptiveIS(VAR, 5000, components=1, random_state=0).fit(first, inputs)
    estimate = estimator.estimate()[VAR]
    means = inputs.transform([estimator.shift_])[0]
    assert means == pytest.approx(np.full(3, means[0]))
    assert means[0] > 2
    assert_agrees(estimate, Z, df=np.inf)


@may_warn(DOMINANT)
def test_a_tail_on_two_sides_is_not_halved():
    measure = sis.TailProbability(2.5)
    values = [
        sis.AdaptiveIS(measure, random_state=seed)
        .fit(lambda x: np.abs(first(x)), NORMALS)
        .estimate()[measure]
        .value
        for seed in range(20)
    ]
    assert_unbiased(values, 2 * stats.norm.sf(2.5), resolves=stats.norm.sf(2.5))


def test_the_defensive_share_serves_the_mean_beside_the_tail():
    estimator = sis.AdaptiveIS([VAR, sis.Mean()], 20_000, random_state=0)
    estimate = estimator.fit(lambda x: np.exp(first(x) / 2), NORMALS).estimate()[sis.Mean()]
    assert_agrees(estimate, np.exp(1 / 8), df=np.inf)


@pytest.mark.parametrize(("slope", "start"), [(-10.0, 0.0), (-1.0, 2.5)])
def test_a_long_step_or_a_far_point_truncates_the_search(slope, start):
    search = Search(np.array([start]), np.array([5.0]))
    after = search.advance(np.array([slope]), damping=1.0, weight=1.0, radius=3.0)
    assert (after.truncations, after.iterate[0], after.average[0]) == (1, 3.0, 5.0)


def test_each_truncation_widens_the_ball():
    search = Search(np.array([2.5]), np.array([0.5]), averaged=1.0, truncations=1)
    after = search.advance(np.array([-1.0]), damping=1.0, weight=1.0, radius=3.0)
    assert (after.truncations, after.iterate[0], after.average[0]) == (1, 3.5, 2.0)


@pytest.mark.parametrize(("kind", "expected"), [("right", 3), ("left", 1), ("self-normalised", 2)])
def test_the_three_quantiles_follow_their_definitions(kind, expected):
    sample = Sample.independent(np.array([1.0, 2, 3, 4]), np.array([0.75, 0.5, 0.25, 0.125]))
    assert WeightedVaR(0.75, kind).bounds(sample, 0.95).value == expected


@pytest.mark.slow
@may_warn(DOMINANT, TOO_WIDE, UNSUPPORTED)
@pytest.mark.parametrize("kind", KINDS)
def test_settling_picks_the_lower_end_of_a_gap(kind):
    measure = sis.VaR(0.9)

    def values(settle):
        return [
            sis.AdaptiveIS(measure, 500, quantile=kind, settle=settle, random_state=seed)
            .fit(lambda x: first(x) + 10 * (first(x) > stats.norm.ppf(0.9)), NORMALS)
            .estimate()[measure]
            .value
            for seed in range(40)
        ]

    # Unsettled, each run is a coin toss. Settled, it takes an error of two deviations to jump.
    assert np.sum(np.array(values(False)) > 10) >= stats.binom.ppf(FALSE_ALARM, 40, 0.5)
    assert np.sum(np.array(values(True)) > 10) <= stats.binom.isf(FALSE_ALARM, 40, stats.norm.sf(2))


@may_warn(DOMINANT, UNSUPPORTED)
def test_an_unreached_threshold_is_reported():
    with pytest.warns(sis.RiskWarning, match="extreme threshold, 50"):
        sis.AdaptiveIS(VAR, 200, thresholds=(1, 50), random_state=0).fit(first, NORMALS).estimate()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thresholds": 3}, "pair of losses"),
        ({"thresholds": (3, 1)}, "Swap"),
        ({"components": 3}, "components=3"),
        ({"defensive_share": 1}, "defensive_share"),
        ({"defensive_share": 0, "measures": sis.Wang(1)}, "cannot serve Wang.*SurrogateIS"),
        ({"quantile": "middle"}, "'right' or 'left'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sis.AdaptiveIS(VAR).set_params(**options).fit(first, NORMALS)
