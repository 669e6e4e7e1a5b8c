import numpy as np
import pytest
from scipy import special, stats

from surrogate_is.proposals.mcmc import run_chains
from surrogate_is.proposals.mixture import fit_mixture
from surrogate_is.proposals.normalising_constants import solve_constants
from surrogate_is.proposals.normals import ScaledNormal
from surrogate_is.proposals.pool import GROUPS
from surrogate_is.proposals.tilting import build_tilted_mixture
from tests.helpers import (
    FALSE_ALARM,
    assert_unbiased,
    reach,
)

# An error is judged from the groups' spread, and a test checks up to seven of them.
REACH = reach(df=GROUPS - 1, checks=7)


def tilted_mixture(latent, dimension, top, seed=0):
    rng, scaled_normal = np.random.default_rng(seed), ScaledNormal.reaching(dimension, 3)
    return build_tilted_mixture(latent, scaled_normal, lambda pool, theta: theta >= top, rng)


def assert_pool_probability(pool, event, truth):
    scores = event.ravel().astype(float)
    error = np.sqrt(pool.variance(scores))
    assert abs(pool.masses @ scores - truth) < REACH * error
    return error / truth


@pytest.mark.parametrize("dimension", [2, 200])
def test_chains_reach_a_tilted_normal_in_any_dimension(dimension):
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(500, dimension))
    draws, rate = run_chains(
        lambda u: 2 * u[:, 0], starts, rng, step=0.5, burn_in=80, draws=1, thin=1
    )
    assert stats.kstest(draws[:, 0, 0], stats.norm(2).cdf).pvalue > FALSE_ALARM / 2
    assert stats.kstest(draws[:, 0, 1], stats.norm.cdf).pvalue > FALSE_ALARM / 2
    assert 0.2 < rate < 0.5


def test_constants_of_shifted_normals():
    thetas, n = np.arange(5.0), 20_000
    draws = np.random.default_rng(1).normal(thetas[:, None], 1, (5, n)).ravel()
    constants, weights = solve_constants(np.outer(thetas, draws), np.full(5, n), np.zeros(5))
    # A unit step adds at most (e - 1) / n to the variance, as plain importance sampling would.
    np.testing.assert_allclose(constants, thetas**2 / 2, atol=4 * np.sqrt(4 * (np.e - 1) / n))
    assert weights.sum() == pytest.approx(1)


def test_normalising_constants_match_quadrature_without_a_generating_function():
    mixture = tilted_mixture(lambda u: np.exp(3.0 * u[:, 0].astype(float)), 10, top=5)
    grid = np.linspace(-9, 12, 20_001)
    for tilt, found in zip(mixture.tilts, mixture.log_constants.T[1:], strict=True):
        exact = special.logsumexp(tilt(np.exp(3 * grid)) + stats.norm.logpdf(grid), b=0.00105)
        assert abs(found.mean() - exact) < REACH * stats.sem(found)
    pool = mixture.resampled([1 / 6] * 6, 2**17, np.random.default_rng(1))
    assert assert_pool_probability(pool, pool.points[..., 0] > 5, special.ndtr(-5)) < 0.2


def test_both_pools_give_each_mode_its_share():
    def latent(u):
        return np.maximum(u[:, 0], -u[:, 0] - 0.4).astype(float)

    mixture, rng = tilted_mixture(latent, 30, top=4), np.random.default_rng(2)
    wanted = mixture.pool.masses * (mixture.pool.ranks > 3)
    normals = fit_mixture(mixture.pool, wanted / wanted.sum(), mixture.scaled_normal, rng)
    exact = normals.draw_pool([latent] * 8, 2**15, rng)
    chains = mixture.resampled(list(mixture.shares(wanted / wanted.sum())), 2**17, rng)
    # The rarer event holds a twelfth of the exact pool, so independent draws would leave 2%. An
    # error that is judged from 8 groups can come out over twice too large.
    for pool, most_error in ((chains, 0.2), (exact, 0.05)):
        for side, edge in ((1, 3.2), (-1, 3.6)):
            event = side * pool.points[..., 0] > edge
            assert assert_pool_probability(pool, event, special.ndtr(-edge)) < most_error


def test_small_rounds_from_a_scaled_normal_are_unbiased():
    rng, scaled_normal = np.random.default_rng(6), ScaledNormal.reaching(2, 3)
    rounds = [scaled_normal.draw_blend(4, 0.5, rng) for _ in range(1500)]
    found = [weights @ ((points**2).sum(axis=1) > 4) for points, weights in rounds]
    assert_unbiased(found, np.exp(-2))
