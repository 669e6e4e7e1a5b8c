import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import surrogate_is as sis
from tests.helpers import (
    FALSE_ALARM,
)

SCORES = np.array([-8.5, -6, -2, 0.3, 3, 6, 8.5])


def quantiles(law, scores=SCORES):
    return sis.Inputs([law]).transform(scores[:, None])[:, 0]


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.norm(2, 3), lambda z: 2 + 3 * z),
        (stats.Normal(mu=2, sigma=3), lambda z: 2 + 3 * z),
        (stats.lognorm(0.8), lambda z: np.exp(0.8 * z)),
        (stats.exp(stats.Normal()), np.exp),
        (stats.expon, lambda z: -special.log_ndtr(-z)),
        (stats.pareto(2), lambda z: special.ndtr(-z) ** -0.5),
    ],
)
def test_closed_forms_hold_in_both_tails(law, exact):
    np.testing.assert_allclose(quantiles(law), exact(SCORES), rtol=1e-9)


@pytest.mark.parametrize("law", [stats.norminvgauss(1.6, 0.16), stats.exponnorm(2), stats.f(5, 9)])
def test_tabulated_laws_match_their_integrated_density(law):
    for score, x in zip(SCORES, quantiles(law), strict=True):
        ends = (law.support()[0], x) if score < 0 else (x, np.inf)
        mass = integrate.quad(law.pdf, *ends, epsabs=0)[0]
        assert mass == pytest.approx(special.ndtr(-abs(score)), rel=1e-4, abs=0)


def test_stable_law_follows_its_power_tail():
    scores, alpha = np.array([5.5, 7.0]), 1.5
    constant = np.sin(np.pi * alpha / 2) * special.gamma(alpha) / np.pi
    expected = (constant / special.ndtr(-scores)) ** (1 / alpha)
    np.testing.assert_allclose(quantiles(stats.levy_stable(alpha, 0), scores), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3), stats.nbinom(2, 0.01), stats.Binomial(n=90, p=0.3), stats.skellam(2, 3)],
)
def test_discrete_laws_give_the_lower_quantile(law):
    survival = law.sf if hasattr(law, "sf") else law.ccdf
    for score, k in zip(SCORES[1:-1], quantiles(law, SCORES[1:-1]), strict=True):
        assert survival(k) <= special.ndtr(-score) < survival(k - 1)


def test_poisson_reaches_past_scipys_own_quantiles():
    k = quantiles(stats.poisson(3, loc=0.1))[-1] - 0.1
    assert stats.poisson.sf(round(k), 3) <= special.ndtr(-8.5) < stats.poisson.sf(round(k) - 1, 3)


def test_observed_values_and_listed_atoms_keep_their_shares():
    listed = stats.rv_discrete(values=([0.5, 7], [0.25, 0.75]))
    x = sis.Inputs([[7, 0.5, 7, 7], listed]).sample(20_000, random_state=0)
    assert set(x.ravel()) == {0.5, 7}
    np.testing.assert_allclose((x == 7).mean(axis=0), 0.75, atol=4 * np.sqrt(0.1875 / 20_000))


@pytest.mark.parametrize("df", [None, 3])
def test_copulas_have_their_joint_tail_and_keep_the_marginals(df):
    matrix, n = [[1, 0.5], [0.5, 1]], 200_000
    x = sis.Inputs([stats.uniform(), stats.expon()], matrix, df=df).sample(n, random_state=1)
    assert stats.kstest(x[:, 1], "expon").pvalue > FALSE_ALARM
    if df:
        joint = stats.multivariate_t(shape=matrix, df=df, seed=0).cdf([stats.t.ppf(0.01, df)] * 2)
    else:
        joint = stats.multivariate_normal(cov=matrix, seed=0).cdf([special.ndtri(0.01)] * 2)
    both = np.mean((x[:, 0] > 0.99) & (x[:, 1] > np.log(100)))
    assert both == pytest.approx(joint, abs=4 * np.sqrt(joint / n))


def test_singular_and_labelled_correlations():
    frame = pd.DataFrame([[1, 0, 0], [0, 1, -1], [0, -1, 1]], list("bca"), list("bca"))
    x = sis.Inputs(dict.fromkeys("abc", stats.norm()), frame).sample(5, random_state=0)
    np.testing.assert_allclose(x[:, 0], -x[:, 2], atol=1e-6)


def test_transform_makes_any_inputs():
    inputs = sis.Inputs.from_transform(lambda u: u.cumsum(axis=1)[:, 1:], 3, names=["mid", "end"])
    assert (inputs.names, inputs.dimension) == (("mid", "end"), 3)
    assert inputs.transform([[1, 2, 3]]).tolist() == [[3, 6]]


THREE = [stats.norm()] * 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sis.Inputs([]), "from 1 to 2,000"),
        (lambda: sis.Inputs([stats.norm()] * 5000), "5,000 inputs"),
        (lambda: sis.Inputs(stats.norm()), r"Inputs\(\[distribution\]\)"),
        (lambda: sis.Inputs({"r": stats.norm(0, -1)}), r"\['r'\].*\(0, -1\)"),
        (lambda: sis.Inputs({"r": stats.gamma}), "without its parameters"),
        (lambda: sis.Inputs({"r": "norm"}), "SciPy distribution"),
        (lambda: sis.Inputs({"r": [1, np.nan]}), r"\['r'\]\[1\] is nan"),
        (lambda: sis.Inputs(THREE, np.eye(2)), "3 by 3"),
        (lambda: sis.Inputs(THREE, 4 * np.eye(3)), "covariance"),
        (lambda: sis.Inputs(THREE, np.eye(3) + np.eye(3, k=1) / 2), "symmetric"),
        (lambda: sis.Inputs(THREE, 1.9 * np.eye(3) - 0.9), "positive semi-definite"),
        (lambda: sis.Inputs(THREE, df=0), "df must be"),
        (lambda: sis.Inputs.from_transform(lambda u: u.sum(), 2), "one row"),
        (lambda: sis.Inputs.from_transform(lambda u: u, 2, ["a"]), "2 inputs"),
    ],
)
def test_bad_inputs_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(0, 1e308),
        stats.skellam(1e300, 1),
        stats.yulesimon(1e-9),
        stats.logser(1 - 1e-15),
        stats.hypergeom(1e15, 1e14, 1e13),
    ],
)
def test_absurd_parameters_are_refused_by_name(law):
    with pytest.raises(ValueError, match=r"marginals\['x'\] cannot be followed"):
        sis.Inputs({"x": law})
