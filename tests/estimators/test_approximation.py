"""StochasticApproximation against closed forms, and against the recursion written out."""

import pickle

import numpy as np
import pytest
from scipy import stats

import surrogate_is as sis
from surrogate_is.estimators.approximation.bounds import quantile_bounds
from surrogate_is.estimators.approximation.recursion import Recursion
from surrogate_is.estimators.approximation.tilts import Esscher
from tests.helpers import (
    FALSE_ALARM,
    assert_agrees,
    assert_covers,
    assert_unbiased,
    may_warn,
    reach,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

VAR, SHORTFALL = sis.VaR(0.995), sis.ExpectedShortfall(0.99)
NORMAL = sis.Inputs([stats.norm()])


def first(x):
    return x[:, 0]


def fit(measures, budget, loss=first, inputs=NORMAL, **options):
    return sis.StochasticApproximation(measures, budget, random_state=0, **options).fit(
        loss, inputs
    )


def assert_near(estimate, exact):
    assert estimate.standard_error < 0.1 * abs(exact)
    assert_agrees(estimate, exact, df=np.inf)


@pytest.mark.parametrize(
    "options", [{"shift": None}, {}, {"adaptive": False}, {"shift": "esscher"}], ids=str
)
def test_the_short_put_matches_its_closed_form(options):
    put = sis.models.OptionBook.short_put()
    result = fit([VAR, SHORTFALL], 40_000, put.simulator, put.inputs, **options).estimate()
    assert_near(result[VAR], 37.187)
    assert_near(result[SHORTFALL], 38.169)


@pytest.mark.parametrize("shift", ["translation", "esscher"])
def test_the_nig_call_matches_quadrature(shift):
    call = sis.models.NIGCall()
    result = fit([VAR, SHORTFALL], 60_000, call.simulator, call.inputs, shift=shift).estimate()
    assert_near(result[VAR], 362.63)
    assert_near(result[SHORTFALL], 513.49)


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_psi_cvar_matches_its_closed_form(tail):
    measure, z = sis.TailExpectation(0.99, np.exp), stats.norm.ppf(0.99)
    exact = np.exp(0.5) * stats.norm.sf(z - 1 if tail == "upper" else z + 1) / 0.01
    assert_near(fit(measure, 20_000, tail=tail).estimate()[measure], exact)


def test_a_batch_of_one_is_the_papers_recursion():
    recursion, alpha = Recursion(quantile=1.0, scale=0.5, tail=0.1), 0.9
    iterates, terms = [], []
    for loss in np.random.default_rng(0).standard_normal(300):
        xi, scale = recursion.quantile, recursion.scale
        recursion.record(np.array([loss]), np.ones(1), np.square)
        recursion.step(np.array([loss]), np.ones(1))
        iterates.append(xi)
        terms.append(xi**2 + (loss**2 - xi**2) * (loss > xi) / (1 - alpha))
        gamma = scale / (1 + 150 * (1 + len(iterates) / 150) ** 0.75)
        assert recursion.quantile == pytest.approx(xi - gamma * (1 - (loss > xi) / (1 - alpha)))
    totals = recursion.totals
    assert totals.origin + totals.quantile / totals.weight == pytest.approx(np.mean(iterates))
    assert totals.height_origin + totals.expectation / totals.weight == pytest.approx(
        np.mean(terms)
    )


@pytest.mark.parametrize("shift", [None, "translation"])
def test_single_steps_converge(shift):
    measure, z = sis.VaR(0.95), stats.norm.ppf(0.95)
    estimate = fit(measure, 1500, batch_size=1, shift=shift).estimate()[measure]
    assert_agrees(estimate, z, df=np.inf)
    # A shift that is learnt from single runs can overshoot, and then the interval is wide.
    if shift is None:
        # The average of the iterates is as good as the quantile of the runs after the warm-up.
        # So few steps may leave as much again of the start.
        error = np.sqrt(2 * 0.05 * 0.95 / 1100) / stats.norm.pdf(z)
        assert estimate.value == pytest.approx(z, abs=reach() * error)


def test_importance_sampling_comes_near_the_best_shifts_variance():
    z = stats.norm.ppf(VAR.level)

    def error(shift):
        variance = np.exp(shift**2) * stats.norm.sf(z + shift) - 0.005**2
        return np.sqrt(variance / 40_000) / stats.norm.pdf(z)

    estimator = fit(VAR, 44_100, warmup=2000, adaptive=False)
    estimate, frozen = estimator.estimate()[VAR], estimator.shift_
    assert error(frozen.item()) < 1.5 * error(z)
    # The stated error takes in the miss that the runs show, which is itself random. Without a
    # shift it would be eight times the best.
    assert estimate.standard_error < np.hypot(1, reach()) * error(frozen.item())
    estimator.estimate(budget=50_000)
    np.testing.assert_array_equal(estimator.shift_, frozen)


def test_dates_in_a_block_share_one_shift():
    path = sis.Inputs([stats.norm()] * 100)
    estimator = fit(VAR, 10_000, lambda x: x[:, :50].sum(axis=1), path, block_size=25)
    assert_near(estimator.estimate()[VAR], np.sqrt(50) * stats.norm.ppf(VAR.level))
    blocks = estimator.shift_.reshape(4, 25)
    assert not np.ptp(blocks, axis=1).any()
    assert blocks[:2].min() > 3 * np.abs(blocks[2:]).max()


@may_warn("not settled")
def test_memory_does_not_grow_with_the_run():
    estimator = fit(VAR, 2100, batch_size=500, warmup=500)
    estimator.estimate()
    size = len(pickle.dumps(estimator))
    estimator.estimate(budget=42_100)
    assert len(pickle.dumps(estimator)) < size + 100


def test_the_esscher_transform_moves_an_nig_laws_skew():
    inputs, rng = sis.Inputs([stats.norminvgauss(2, 0.2)]), np.random.default_rng(0)
    tilt, theta = Esscher(inputs), np.array([1.2])
    points = tilt.draw(theta, 20_000, rng)
    x, tilted = inputs.transform(points)[:, 0], stats.norminvgauss(2, 1.4)
    assert_unbiased(x, tilted.mean())
    ratios = np.exp(tilt.cumulants(theta)[0] - tilt.statistic(points) @ theta)
    terms = ratios * (points[:, 0] > 2)
    assert_unbiased(terms, stats.norm.sf(2))


def test_atoms_widen_the_interval_and_are_reported():
    counts = stats.poisson(20)
    with pytest.warns(sis.RiskWarning, match="atoms"):
        inputs = sis.Inputs([counts])
        result = fit([VAR, SHORTFALL], 20_000, inputs=inputs, confidence=1 - FALSE_ALARM).estimate()
    start = counts.ppf(SHORTFALL.level)
    shortfall = start + counts.expect(lambda k: np.maximum(k - start, 0)) / 0.01
    assert_agrees(result[VAR], counts.ppf(VAR.level))
    assert_agrees(result[SHORTFALL], shortfall)


@pytest.mark.slow
@pytest.mark.parametrize(("tail_factor", "quantile"), [(1.01, 32), (0.99, 33)])
@may_warn("atoms", "not settled")
def test_a_level_at_the_edge_of_an_atom_is_covered(tail_factor, quantile):
    counts = stats.poisson(20)
    measure, inputs = sis.VaR(1 - tail_factor * counts.sf(32)), sis.Inputs([counts])
    assert counts.ppf(measure.level) == quantile
    studies = (sis.StochasticApproximation(measure, 20_000, random_state=s) for s in range(30))
    assert_covers([study.fit(first, inputs).estimate()[measure] for study in studies], quantile)


def test_an_interval_between_two_atoms_reaches_both():
    # The atom at 5 has just the level's probability, so nothing moves the iterate off its place.
    losses, ratios = np.repeat([3.0, 4.0, 5.0], [9000, 900, 100]), np.ones(10_000)
    recursion = Recursion(quantile=4.96, scale=0.06, tail=0.01)
    recursion.record(losses, ratios, np.positive)
    found = quantile_bounds(recursion, 0.95)
    assert (found.value, found.low) == (4.96, 4)
    assert 5 <= found.high < 5.2


@pytest.mark.parametrize(
    ("options", "message"), [({"shift": None}, "not settled"), ({"warmup": 999}, "warm-up of 999")]
)
def test_too_few_runs_bound_nothing(options, message):
    with pytest.warns(sis.RiskWarning, match=message):
        assert fit(sis.VaR(0.99999), 300, **options).estimate()[sis.VaR(0.99999)].high == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": sis.Wang(1)}, "cannot serve Wang.*SurrogateIS"),
        ({"shift": "twist"}, "'translation' or 'esscher'"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"block_size": 2}, "block_size=2"),
        ({"shift": "esscher", "inputs": sis.Inputs([stats.lognorm(1)])}, "heavy.*'translation'"),
        (
            {"shift": "esscher", "inputs": sis.Inputs([stats.expon()] * 2, [[1, 0.5], [0.5, 1]])},
            "depend.*'translation'",
        ),
    ],
)
def test_what_cannot_be_served_is_refused_with_a_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"measures": VAR, "budget": 1000} | options)
