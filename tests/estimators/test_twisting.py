"""ExponentialTwisting against sums with exact laws and exact errors."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import surrogate_is as sis
from surrogate_is.estimators.twisting.allocation import optimal_weights
from tests.helpers import (
    FALSE_ALARM,
    assert_agrees,
    assert_covers,
    may_warn,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

CAPITAL = sis.EconomicCapital(0.999)
SUM = sis.models.IndependentSum(stats.expon(), 8)
EXACT = SUM.law.ppf(0.999) - 8
SECTIONS = 10


class Normal:
    """A user's own model: a standard normal, twisted by moving its mean."""

    def draw(self, size, rng):
        return rng.standard_normal(size)

    def draw_twisted(self, twisted, threshold, rng):
        losses = rng.standard_normal(len(twisted)) + threshold * twisted
        return losses, threshold**2 / 2 - threshold * losses


class Reversed(Normal):
    def draw_twisted(self, twisted, threshold, rng):
        losses, log_ratios = super().draw_twisted(twisted, threshold, rng)
        return losses, -log_ratios


def fit(measures=CAPITAL, model=SUM, seed=0, **options):
    return sis.ExponentialTwisting(measures, random_state=seed, **options).fit(model)


@pytest.mark.slow
@may_warn("too few draws")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("measure-specific", {}),
        ("defensive", {"method": "defensive"}),
        ("double, optimal", {"method": "double"}),
    ],
)
def test_errors_match_the_exact_ones_and_intervals_cover(name, options):
    aim, repeats = SUM._mean_at_entropy(-np.log(0.001)), 80
    fitted = [fit(seed=seed, threshold=aim, **options) for seed in range(repeats)]
    estimates = [one.estimate()[CAPITAL] for one in fitted]
    draws = len(fitted[0].estimate().sample)
    errors = np.array([estimate.value / EXACT - 1 for estimate in estimates])
    chi_square = draws * errors @ errors / SUM.relative_errors(0.001)[name] ** 2
    assert FALSE_ALARM / 2 < stats.chi2.cdf(chi_square, repeats) < 1 - FALSE_ALARM / 2
    assert_covers(estimates, EXACT)


@pytest.mark.parametrize("level", [0.9, 0.999, 1 - 1e-8])
def test_a_users_model_is_searched_and_estimated(level):
    measures = sis.VaR(level), sis.ExpectedShortfall(level)
    estimator, z = fit(measures, Normal()), stats.norm.ppf(level)
    result = estimator.estimate()
    assert (estimator.share_, result.n_calls, result.warnings) == (1, 2000, [])
    assert estimator.threshold_ == pytest.approx(z, abs=0.3)
    for measure, exact in zip(measures, (z, stats.norm.pdf(z) / (1 - level)), strict=True):
        assert_agrees(result[measure], exact, df=SECTIONS - 1)


@pytest.mark.parametrize("probability", [0.0005, 0.2])
def test_the_search_brackets_quantiles_off_the_papers_rungs(probability):
    portfolio = sis.models.CreditPortfolio(np.ones(200), [probability] * 200, np.zeros((200, 1)))
    var = sis.VaR(0.9999)
    estimate = fit(var, portfolio).estimate()[var]
    assert estimate.value == pytest.approx(stats.binom.ppf(var.level, 200, probability), abs=1)


@may_warn("too few draws")
def test_a_deep_level_does_not_leave_a_mild_one_unsampled():
    mild = sis.TailProbability(2.0)
    estimate = fit([sis.VaR(1 - 1e-8), mild], Normal()).estimate()[mild]
    assert_agrees(estimate, stats.norm.sf(2), df=SECTIONS - 1)
    assert estimate.standard_error < np.sqrt(stats.norm.sf(2) / 2000)


def test_the_median_variant_and_a_later_measure():
    measure = sis.EconomicCapital(0.999, center="median")
    result = fit(measure, budget=20_000).estimate()
    for estimate, exact in (
        (result[measure], SUM.law.ppf(0.999) - SUM.law.median()),
        (result.evaluate(sis.VaR(0.99)), SUM.law.ppf(0.99)),
    ):
        assert_agrees(estimate, exact, df=SECTIONS - 1)


def test_batching_and_sectioning_follow_their_formulas():
    measure = sis.EconomicCapital(0.9)
    estimator = fit(measure, method="plain", budget=1000, sections=5)
    losses = estimator.estimate().sample.losses

    def capital(values):
        return np.quantile(values, 0.9, method="inverted_cdf") - values.mean()

    sections = np.array([capital(losses[j::5]) for j in range(5)])
    for interval, centre in (("batching", sections.mean()), ("sectioning", capital(losses))):
        estimate = estimator.set_params(interval=interval).estimate()[measure]
        width = stats.t.ppf(0.975, 4) * np.sqrt(((sections - centre) ** 2).sum() / 20)
        assert estimate.confidence_interval == pytest.approx((centre - width, centre + width))


def test_the_pilot_finds_the_best_share():
    z = stats.norm.ppf(0.999)
    twisted = np.sqrt(np.exp(z**2) * stats.norm.sf(2 * z) - 1e-6) / stats.norm.pdf(z)
    shares = [fit(model=Normal(), seed=s, share="optimal", threshold=z).share_ for s in range(30)]
    assert np.mean(shares) == pytest.approx(twisted / (twisted + 1), abs=np.std(shares))


def test_optimal_weights_minimise_the_variance():
    twisted, plain = np.array([[1.0, -0.5], [-0.5, 9]]), np.array([[20.0, -1], [-1, 2]])
    found = optimize.minimize(lambda v: v @ twisted @ v + (1 - v) @ plain @ (1 - v), [0, 0]).x
    assert optimal_weights(twisted, plain) == pytest.approx(found, abs=1e-5)


@may_warn("too few draws")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "importance"}, "centre of the loss"),
        ({"method": "double", "weights": (0.5, 0.5)}, "centre of the loss"),
        ({"method": "plain"}, "too few draws"),
        ({"threshold": 100}, "overshoots"),
    ],
)
def test_the_methods_that_fail_say_so(options, message):
    with pytest.warns(sis.RiskWarning, match=message):
        fit(**options).estimate()


def test_a_run_can_be_pickled_and_extended_until_it_is_precise():
    estimator = fit()
    before = estimator.estimate()
    assert dict(clone(estimator).fit(SUM).estimate()) == dict(before)
    # The first half-width is about 2.2%, and ten sections put it under 0.5% once in 50,000.
    after = pickle.loads(pickle.dumps(estimator)).estimate(budget=10**7, rtol=0.005)
    assert 2000 < after.n_calls < 10**6
    assert after[CAPITAL].high - after[CAPITAL].low <= 0.01 * after[CAPITAL].value
    with pytest.raises(NotFittedError):
        clone(estimator).estimate()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": sis.models.OptionBook()}, TypeError, "draw_twisted.*SurrogateIS"),
        ({"model": Reversed(), "threshold": 3}, ValueError, "not its negative"),
        ({"measures": sis.Wang(1)}, ValueError, "cannot serve Wang.*defensive"),
        ({"method": "MSIS"}, ValueError, "'measure-specific'"),
        ({"share": 50}, ValueError, "write 0.5"),
        ({"weights": (1, 2)}, ValueError, "two numbers from 0 to 1"),
        ({"share": 0.999}, ValueError, "sections=10 is too many"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options).estimate()
