"""The ready-made models against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import surrogate_is as sis
from surrogate_is import models
from tests.helpers import (
    FALSE_ALARM,
    assert_unbiased,
)

pytestmark = pytest.mark.usefixtures("few_chunks")

SMALL = {"exposures": [4.0, 2.0, 1.0], "default_probabilities": [0.02, 0.05, 0.1]}
LOADINGS = [[0.6], [0.5], [0.4]]


def losses_of(model, size):
    crude = sis.CrudeMonteCarlo(sis.Mean(), size, random_state=0)
    return crude.fit(model.simulator, model.inputs).estimate().sample.losses


def assert_share(events, probability):
    # The test below makes eight of these checks.
    assert stats.binomtest(events.sum(), len(events), probability).pvalue > FALSE_ALARM / 8


def chance_that_all_default(df):
    """By quadrature over the factor, and over the shock if there is one."""
    barriers = (stats.t(df) if df else stats.norm()).isf(SMALL["default_probabilities"])
    slopes = np.ravel(LOADINGS)
    z = np.linspace(-9, 9, 601)
    weights = special.softmax(-(z**2) / 2)
    shocks = np.sqrt(stats.chi2(df).ppf(special.ndtr(z.clip(max=8))) / df) if df else np.ones(601)
    margins = slopes * z[:, None, None] - barriers * shocks[:, None]
    return weights @ special.ndtr(margins / np.sqrt(1 - slopes**2)).prod(axis=2) @ weights


@pytest.mark.parametrize(
    "model",
    [
        models.AssetLiabilityModel(),
        models.CreditPortfolio.benchmark(),
        models.IndependentSum(stats.erlang(8), 3),
        models.NIGCall(),
        models.OptionBook(),
        models.PowerPlant(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_pickled_model_gives_the_same_losses(model):
    losses = losses_of(model, 50)
    assert np.ptp(losses) > 0
    np.testing.assert_array_equal(losses_of(pickle.loads(pickle.dumps(model)), 50), losses)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 3])
def test_defaults_have_their_own_and_their_joint_probabilities(df):
    portfolio = models.CreditPortfolio(**SMALL, loadings=LOADINGS, df=df)
    for losses in losses_of(portfolio, 20_000), portfolio.draw(100_000, np.random.default_rng(0)):
        # The exposures are powers of two, so a loss spells out who defaulted.
        for exposure, probability in zip(*SMALL.values(), strict=True):
            assert_share(losses // exposure % 2 == 1, probability)
        assert_share(losses == 7, chance_that_all_default(df))


@pytest.mark.parametrize("df", [None, 3])
@pytest.mark.parametrize("random_recovery", [False, True])
def test_the_credit_twist_is_unbiased_and_far_more_precise(df, random_recovery):
    portfolio = models.CreditPortfolio(
        **SMALL, loadings=LOADINGS, df=df, random_recovery=random_recovery
    )
    losses, log_ratios = portfolio.draw_twisted(
        np.ones(20_000, dtype=bool), 6.2, np.random.default_rng(0)
    )
    # Uniform costs pass 6.2 on a corner of their box, a simplex with edges of 0.8.
    exact = chance_that_all_default(df) * (0.8**3 / 6 / 8 if random_recovery else 1)
    terms = (losses > 6.2) * np.exp(log_ratios)
    assert_unbiased(terms, exact)
    assert terms.var() < exact / 10


def test_the_benchmark_has_the_papers_mean_and_reads_loadings_from_a_file(tmp_path):
    np.savetxt(tmp_path / "loadings.txt", np.full((1000, 2), 0.3))
    portfolio = models.CreditPortfolio.benchmark(tmp_path / "loadings.txt")
    assert portfolio.inputs.names == ("factor1", "factor2")
    assert portfolio.mean == pytest.approx(104.02, abs=0.005)
    assert_unbiased(losses_of(portfolio, 3000), 104.02)


def test_the_sector_portfolio_has_the_published_shape():
    portfolio = models.CreditPortfolio.sectors()
    assert portfolio.loadings.shape == (2000, 14)
    assert np.linalg.eigvalsh(portfolio.correlation)[-2:] / 14 == pytest.approx([0.09, 0.75])
    assert_unbiased(losses_of(portfolio, 2000), portfolio.mean)


@pytest.mark.parametrize(
    ("model", "score", "expected"),
    [(models.OptionBook.short_put(), -1, 37.19), (models.NIGCall(), 1, 362.63)],
)
def test_one_input_books_have_their_exact_quantile(model, score, expected):
    x = model.inputs.transform([[score * stats.norm.ppf(0.995)]])
    assert model.simulator.function(x)[0] == pytest.approx(expected, abs=0.01)


def test_a_long_call_and_a_short_put_obey_parity():
    book = models.OptionBook(assets=2, calls=1, puts=-1, call_strike=110)
    assert_unbiased(losses_of(book, 20_000), 2 * (120 * np.exp(0.05 / 4) - 110))


def test_a_plant_with_free_gas_is_a_strip_of_forwards():
    free = {"heat_rate": 1e-12, "generation_cost": 0, "strike": 1e9, "rate": 0, "call_premium": 0}
    plant = models.PowerPlant(**free, plant_premium=0, power_volatility=2)
    variances = 2**2 * (1 - np.exp(-20 * np.arange(1, 31) / 365)) / 20
    assert_unbiased(losses_of(plant, 20_000), 40 * np.exp(variances / 2).sum())


def test_the_insurer_without_savings_loses_its_mean_claims_less_its_mean_income():
    model = models.AssetLiabilityModel(reserves=0, equity_share=1)
    assert_unbiased(losses_of(model, 50_000), 1000 * (1 - np.exp(0.04)) - 8 * np.exp(-0.025))


def test_the_insurers_guarantee_stops_policyholders_from_sharing_a_crash():
    model = models.AssetLiabilityModel(guarantee_term=0, equity_share=1)
    growths = np.array([0.7, 0.8, 1.2, 1.3])
    x = np.column_stack([np.log(growths), np.tile([0.025, 40, 2], (4, 1))])
    falls = -np.diff(model.simulator.function(x))[[0, 2]] * np.exp(0.025)
    assert falls == pytest.approx([0.1 * 1000, 0.1 * (1000 - 0.8 * 800)])


def test_exact_errors_of_a_normal_sum_match_the_closed_forms():
    count, tail = 16, np.exp(-1.1 * 16)
    z, shift, mean = stats.norm.isf(tail), np.sqrt(2 * 1.1 * count), np.sqrt(count)
    density, lift = stats.norm.pdf(z), np.exp(shift**2)
    twisted = (lift * stats.norm.sf(z + shift) - tail**2) / density**2
    errors = models.IndependentSum(stats.norm(1, 1), count).relative_errors(tail)
    assert errors["plain"] == pytest.approx(np.sqrt(tail * (1 - tail) / density**2 - 1) / z)
    assert errors["measure-specific"] == pytest.approx(np.sqrt(2 * twisted + 2) / z, rel=1e-5)
    assert errors["importance"] == pytest.approx(np.sqrt(lift * (1 + (mean - shift) ** 2)) / z)


def test_exact_errors_of_an_exponential_sum_match_quadrature():
    law, quantile = stats.gamma(4), stats.gamma(4).isf(0.01)
    step = integrate.quad(lambda y: (1 / law.pdf(quantile) - y) ** 2 * law.pdf(y), quantile, 99)[0]
    body = integrate.quad(lambda y: y**2 * law.pdf(y), 0, quantile)[0]
    variance = step + body - (0.01 / law.pdf(quantile) - 4) ** 2
    errors = models.IndependentSum(stats.expon(), 4).relative_errors(0.01)
    assert errors["plain"] == pytest.approx(np.sqrt(variance) / (quantile - 4), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.CreditPortfolio([1, 2], [0.1], [[0.1]]), "one of each per obligor"),
        (lambda: models.CreditPortfolio([1], [2], [[0.1]]), "write 0.02"),
        (lambda: models.CreditPortfolio([-1], [0.1], [[0.1]]), r"exposures\[0\] is -1"),
        (lambda: models.CreditPortfolio([1], [0.1], [[0.8, 0.8]]), r"loadings\[0\].*1.28"),
        (lambda: models.CreditPortfolio([1], [0.1], [[0.1]], correlation=np.eye(2)), "per factor"),
        (lambda: models.IndependentSum(stats.lognorm(1), 3), "lognorm.*SurrogateIS"),
        (lambda: models.AssetLiabilityModel(equity_share=20), "equity_share=20"),
        (lambda: models.NIGCall(beta=3), "beta=3"),
        (lambda: models.OptionBook(volatility=0), "volatility must be above 0"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
