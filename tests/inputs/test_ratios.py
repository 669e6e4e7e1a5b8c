"""Likelihood ratios between two laws, against densities and probabilities found another way."""

import itertools

import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import special, stats

import surrogate_is as sis
from surrogate_is.inputs.ratios import NoRatio, log_ratio, recoded
from tests.helpers import (
    assert_unbiased,
)

NORMAL = stats.norm()


def pair(r):
    return [[1, r], [r, 1]]


def clayton(theta):
    return pv.Bicop(family=pv.families.clayton, parameters=np.array([[theta]]))


def draws(inputs, n, seed=0):
    return inputs.transform(np.random.default_rng(seed).standard_normal((n, inputs.dimension)))


def test_gaussian_against_student_is_the_ratio_of_scipys_densities():
    old = sis.Inputs([stats.norm(1, 2), NORMAL], pair(0.3))
    new = sis.Inputs([stats.t(4), stats.t(4)], pair(-0.6), df=4)
    x = np.vstack([draws(old, 50), draws(new, 50), [[9, -7]]])
    student = stats.multivariate_t(shape=pair(-0.6), df=4).logpdf(x)
    normal = stats.multivariate_normal([1, 0], [[4, 0.6], [0.6, 1]]).logpdf(x)
    np.testing.assert_allclose(log_ratio(new, old, x), student - normal, atol=1e-7)


@pytest.mark.parametrize("dependence", [{"correlation": pair(1)}, {"copula": clayton(2.0)}])
def test_what_is_unchanged_cancels_exactly(dependence):
    old, new = (sis.Inputs([stats.gamma(0.1), stats.poisson(2)], **dependence) for _ in "ab")
    assert not log_ratio(new, old, draws(old, 100)).any()


def test_a_singular_block_matters_only_if_it_changes():
    matrix = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    old = sis.Inputs([NORMAL] * 3, matrix)
    x = draws(old, 20)
    moved = sis.Inputs([NORMAL, NORMAL, stats.norm(1)], matrix)
    np.testing.assert_allclose(log_ratio(moved, old, x), x[:, 2] - 0.5)
    with pytest.raises(NoRatio, match="singular"):
        log_ratio(sis.Inputs([stats.norm(1), NORMAL, NORMAL], matrix), old, x)
    with pytest.raises(NoRatio, match="from_transform"):
        log_ratio(sis.Inputs.from_transform(np.exp, 3), old, x)


@pytest.mark.parametrize(
    ("new", "old", "values", "ratios"),
    [
        (stats.uniform(1, 4), stats.uniform(0, 2), [0.5, 1.5, 3], [0, 0.5, np.inf]),
        (sis.marginal("norm", low=0), NORMAL, [-1, 0, 1], [0, 2, 2]),
        (NORMAL, sis.marginal("norm", low=0), [-1, 1], [np.inf, 0.5]),
        ([1, 2, 2, 3], [0, 1, 2, 2], [0, 1, 3], [0, 1, np.inf]),
        (stats.poisson(2), stats.poisson(1), [0, 3], np.exp(-1) * np.array([1, 8])),
        (sis.marginal("geom", p=0.5, low=3), stats.geom(0.5), [2, 3, 9], [0, 4, 4]),
        (9.8, 9.81, [9.81, 9.8], [0, np.inf]),
        (2, [1, 2, 2, 3], [1, 2], [0, 2]),
        (NORMAL, 0.0, [0, 0.1], [0, np.inf]),
        ([0.5, 1.0], NORMAL, [0.5, 0.7], [np.inf, 0]),
    ],
)
def test_supports_and_atoms(new, old, values, ratios):
    found = log_ratio(sis.Inputs([new]), sis.Inputs([old]), np.array(values, float)[:, None])
    np.testing.assert_allclose(np.exp(found), ratios, rtol=1e-12)


def test_categories_go_by_name_whatever_the_order():
    old = sis.Inputs({"soil": ["clay", "sand", "sand", "peat"], "g": 1})
    new = sis.Inputs({"g": 1, "soil": ["sand", "rock", "clay", "clay"]})
    rows = np.array([[0.0, 1], [1, 1], [2, 1]])
    np.testing.assert_equal(recoded(rows, old.codes, new, old.names), [[1, 2], [1, 0], [1, np.nan]])
    np.testing.assert_allclose(np.exp(log_ratio(new, old, rows)), [2, 0.5, 0])
    np.testing.assert_allclose(np.exp(log_ratio(new, old, rows, new.codes)), [0.5, np.inf, 2])
    as_old = recoded(rows, new.codes, old)
    np.testing.assert_allclose(np.exp(log_ratio(new, old, as_old)), [0.5, np.inf, 2])


@pytest.mark.parametrize(
    ("dependence", "cdf", "tolerance"),
    [
        (
            {"correlation": pair(0.8)},
            lambda u: stats.multivariate_normal(cov=pair(0.8)).cdf(special.ndtri(u)),
            1e-4,
        ),
        (
            {"correlation": pair(0.5), "df": 3},
            lambda u: stats.multivariate_t(shape=pair(0.5), df=3, seed=0).cdf(
                stats.t.ppf(u, 3), maxpts=10_000
            ),
            1e-3,
        ),
        ({"copula": clayton(2.0)}, lambda u: (np.sum(u**-2.0) - 1) ** -0.5, 2e-3),
    ],
)
def test_discrete_inputs_under_a_copula_get_their_rectangles(dependence, cdf, tolerance):
    laws = [stats.binom(2, 0.3), stats.bernoulli(0.2)]
    cells = np.array(list(itertools.product(range(3), range(2))), float)
    ratios = np.exp(log_ratio(sis.Inputs(laws, **dependence), sis.Inputs(laws), cells))
    for (i, j), ratio in zip(cells, ratios, strict=True):
        corners = [
            (-1) ** (a + b) * cdf(np.clip([laws[0].cdf(i - a), laws[1].cdf(j - b)], 1e-9, 1 - 1e-9))
            for a, b in itertools.product((0, 1), repeat=2)
        ]
        independent = laws[0].pmf(i) * laws[1].pmf(j)
        assert ratio * independent == pytest.approx(sum(corners), abs=tolerance)


@pytest.mark.parametrize("kind", ["gaussian", "student", "vine"])
def test_reweighted_draws_have_the_new_laws_moments(kind):
    def law(scale, rate, r):
        marginals = {
            "count": stats.poisson(rate),
            "g": 9.81,
            "load": sis.marginal("gumbel_r", mean=5 * scale, sd=1, low=4, high=8),
            "soil": ["clay", "sand", "sand"],
        }
        if kind == "vine":
            pairs = [[clayton(2 * r), clayton(r)], [clayton(r)]]
            vine = pv.Vinecop.from_structure(pv.DVineStructure([2, 1, 3]), pair_copulas=pairs)
            return sis.Inputs(marginals, copula=vine)
        return sis.Inputs(marginals, r + (1 - r) * np.eye(3), df=5 if kind == "student" else None)

    def moments(x):
        return np.column_stack([np.ones(len(x)), x[:, 0] * x[:, 3], (x[:, 2] - 5) * (x[:, 0] - 2)])

    old, new = law(1, 2, 0.2), law(1.05, 2.2, 0.4)
    x = draws(old, 1500 if kind == "vine" else 6000)
    weighted = moments(x) * np.exp(log_ratio(new, old, x))[:, None]
    direct = moments(draws(new, 100_000, seed=1))
    errors = np.hypot(stats.sem(weighted), stats.sem(direct))
    # The direct mean is far the more precise, and the weighted terms are skewed.
    for terms, truth, error in zip(weighted.T, direct.mean(axis=0), stats.sem(direct), strict=True):
        assert error < stats.sem(terms) / 4
        assert_unbiased(terms, truth)
    assert (np.abs(moments(x).mean(axis=0) - direct.mean(axis=0)) > 4 * errors).any()
