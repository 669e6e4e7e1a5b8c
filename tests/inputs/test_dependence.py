"""Rank correlations, matrices that are not quite valid, and copulas from pyvinecopulib."""

import pickle
import tomllib

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

import surrogate_is as sis
from surrogate_is.study.config.inputs import make_inputs
from tests.helpers import (
    DOMINANT,
    assert_agrees,
    may_warn,
    total,
)

THREE = [stats.norm()] * 3
RANKS = [[1, 0, 0.7], [0, 1, 0.7], [0.7, 0.7, 1]]


def bicop(family, *parameters, rotation=0):
    family = getattr(pv.families, family)
    return pv.Bicop(
        family=family, rotation=rotation, parameters=np.array(parameters, float)[:, None]
    )


def correlation_of(inputs):
    """Exactly, for standard normal marginals."""
    factor = inputs.transform(np.eye(inputs.dimension))
    return factor.T @ factor


@pytest.mark.parametrize("df", [None, 1])
def test_rank_correlation_is_what_the_draws_have(df):
    wanted, n = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]), 100_000
    laws = {"a": stats.lognorm(1), "g": 9.81, "b": stats.expon(), "c": stats.norm()}
    x = sis.Inputs(laws, df=df, rank_correlation=wanted).sample(n, random_state=0)
    # Spearman's estimate has a variance of at most about 2 / n under these copulas.
    found = stats.spearmanr(x[:, [0, 2, 3]]).statistic
    np.testing.assert_allclose(found, wanted, atol=4 * np.sqrt(2 / n))


@pytest.mark.parametrize("decimals", [2, 3, 6])
def test_a_matrix_that_is_valid_but_for_rounding_is_accepted(decimals):
    # With fewer observations than inputs, it is singular, so rounding makes it indefinite.
    rounded = np.corrcoef(np.random.default_rng(0).standard_normal((15, 6))).round(decimals)
    assert np.linalg.eigvalsh(rounded)[0] < 0
    inputs = sis.Inputs([stats.norm()] * 15, rounded)
    np.testing.assert_allclose(
        correlation_of(inputs), rounded, atol=0.51 * 10.0 ** -min(decimals, 3)
    )
    assert "rounding" in inputs._described_dependence()


def test_a_credit_portfolio_uses_the_matrix_that_its_factors_have():
    rounded = [[1, 0, 0.71], [0, 1, 0.71], [0.71, 0.71, 1]]
    book = sis.models.CreditPortfolio([1], [0.01], [[0.2] * 3], correlation=rounded)
    np.testing.assert_allclose(book.correlation, correlation_of(book.inputs), atol=1e-7)


def test_single_precision_noise_is_accepted():
    inputs = sis.Inputs(THREE[:2], [[0.9999999, 0.3000001], [0.3, 1.0000001]])
    np.testing.assert_allclose(correlation_of(inputs), [[1, 0.3], [0.3, 1]], atol=1e-6)


def test_the_nearest_matrix_is_that_of_highams_example():
    with pytest.raises(ValueError, match=r"nearest valid matrix differs by up to 0\.24") as caught:
        sis.Inputs(THREE, [[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert pickle.loads(pickle.dumps(caught.value)).nearest[0].tolist() == [1, 0.7607, 0.1573]


@pytest.mark.parametrize("df", [None, 3])
def test_the_matrix_in_the_error_can_be_pasted(df):
    with pytest.raises(ValueError, match="nearest") as caught:
        sis.Inputs(THREE, df=df, rank_correlation=RANKS)
    pasted = tomllib.loads(str(caught.value).partition("write\n")[2])
    assert 0.005 < np.abs(np.array(pasted["rank_correlation"]) - RANKS).max() < 0.05
    assert "rank correlation" in sis.Inputs(THREE, df=df, **pasted)._described_dependence()


def test_a_study_gets_a_large_nearest_matrix_as_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    study = {"inputs": {f"x{i}": {"distribution": "norm"} for i in range(21)}}
    with pytest.raises(ValueError, match=r'correlation = "nearest\.csv"'):
        make_inputs(study | {"correlation": (1.2 * np.eye(21) - 0.2).tolist()}, tmp_path)
    folder = next(tmp_path.glob("*/nearest.csv")).parent
    inputs = make_inputs(study | {"correlation": "nearest.csv"}, folder)
    np.testing.assert_allclose(correlation_of(inputs), 1.05 * np.eye(21) - 0.05, atol=1e-6)


@may_warn(DOMINANT)
def test_the_tail_of_a_sum_under_clayton_matches_an_independent_sampler():
    # Marshall and Olkin's frailty construction.
    theta, n, rng = 2.0, 2_000_000, np.random.default_rng(1)
    uniforms = (1 + rng.exponential(size=(n, 2)) / rng.gamma(1 / theta, size=(n, 1))) ** (
        -1 / theta
    )
    sums = -np.log1p(-uniforms).sum(axis=1)
    threshold = 0.005  # Independent inputs are below it a hundred times less often.
    truth = np.mean(sums < threshold)
    inputs = sis.Inputs([stats.expon()] * 2, copula=bicop("clayton", theta))
    measure = sis.TailProbability(threshold)
    estimator = sis.SurrogateIS(measure, 100, tail="lower", random_state=0)
    estimate = estimator.fit(total, inputs).estimate()[measure]
    assert_agrees(estimate, truth, truth_error=np.sqrt(truth / n))
    assert estimate.standard_error < 0.1 * truth


@pytest.mark.parametrize(
    "copula", [bicop("gumbel", 2), bicop("frank", -5), bicop("clayton", 3, rotation=90)]
)
def test_a_pair_keeps_its_order_and_its_distribution_function(copula):
    inputs, n = sis.Inputs([stats.uniform(), 1.0, stats.uniform()], copula=copula), 20_000
    x = pickle.loads(pickle.dumps(inputs)).sample(n, random_state=0)[:, [0, 2]]
    corners = np.array([[0.1, 0.8], [0.8, 0.1], [0.9, 0.9]])
    for corner, share in zip(corners, copula.cdf(corners), strict=True):
        assert (x < corner).all(axis=1).mean() == pytest.approx(share, abs=4 * np.sqrt(share / n))
    normal = sis.Inputs(THREE[:2], copula=copula)
    assert np.isfinite(normal.transform([[40, 40], [-40, 40], [-40, -40]])).all()


def test_a_study_reads_a_vine_or_a_pair_from_a_file(tmp_path):
    pairs = [[bicop("clayton", 2), bicop("gumbel", 4)], [pv.Bicop()]]
    vine = pv.Vinecop.from_structure(pv.DVineStructure([3, 1, 2]), pair_copulas=pairs)
    vine.to_file(str(tmp_path / "vine.json"))
    pairs[0][0].to_file(str(tmp_path / "pair.json"))
    normal = {"distribution": "norm"}
    study = {"inputs": {"a": normal, "g": 9.81, "b": normal, "c": normal}, "copula": "vine.json"}
    a, _, b, c = make_inputs(study, tmp_path).sample(5000, random_state=0).T
    taus = [stats.kendalltau(a, other).statistic for other in (c, b)]
    np.testing.assert_allclose(taus, [0.5, 0.75], atol=4 * np.sqrt(4 / 9 / 5000))
    with pytest.raises(ValueError, match="joins 2 variables, but 3 inputs"):
        make_inputs(study | {"copula": "pair.json"}, tmp_path)
    whole = vine.to_json()
    cut = [whole.replace(f'"{key}"', '"x"') for key in ("par", "pc1", "order", "shape")]
    for text in ("{}", "[1]", "clayton", '{"fam": "Nonesuch"}', *cut):
        (tmp_path / "vine.json").write_text(text)
        with pytest.raises(ValueError, match=r"vine\.json, but it is not a copula"):
            make_inputs(study, tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correlation": np.eye(2), "rank_correlation": np.eye(2)}, "Keep one"),
        ({"copula": bicop("frank", 2), "df": 4}, "copula and df"),
        ({"copula": "clayton"}, "Bicop or Vinecop"),
        ({"rank_correlation": [[1, 60], [60, 1]]}, r"rank_correlation\[0\]\[1\] is 60"),
        ({"correlation": np.eye(4)}, "2 inputs that are not constant"),
        ({"correlation": 0.5 + np.eye(3) / 2}, "g is a constant"),
    ],
)
def test_bad_dependence_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sis.Inputs({"a": stats.norm(), "g": 9.81, "b": stats.norm()}, **arguments)
