"""Neyman's allocation, against its closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

from surrogate_is import tuning


@pytest.fixture(scope="module")
def allocation(design_of):
    return design_of(noise=0.3).allocation


@pytest.fixture(autouse=True)
def _exact_pool(monkeypatch):
    monkeypatch.setattr(tuning, "POOL_ERROR", 0.0)


def test_the_predictive_variance_of_a_step_is_p_times_one_less_p(allocation):
    """The table of 15 quantiles is half a normal score coarse, so it is averaged over a step."""
    errors = replace(allocation.errors, standard_quantiles=np.linspace(-3.5, 3.5, 15))
    latents = np.linspace(-1, 5, 6000)
    found = replace(allocation, errors=errors).variances(latents, np.full(6000, 0.3))[0]
    p = special.ndtr((latents - 2) / 0.3)
    height = np.ptp(allocation.functions)
    np.testing.assert_allclose(
        (found / height**2 - p * (1 - p)).reshape(40, -1).mean(axis=1), 0, atol=0.01
    )


def test_one_measure_gets_mass_times_deviation(allocation):
    masses, deviations = np.array([0.7, 0.2, 0.09, 0.01]), np.array([0.0, 1, 4, 30])
    shares, left = replace(allocation).allocate(deviations[None] ** 2, masses, 50)
    np.testing.assert_allclose(shares, masses * deviations / (masses @ deviations))
    assert left == pytest.approx((masses @ deviations) ** 2 / 50)


def test_two_measures_get_the_least_product_of_variances(allocation):
    masses, variances = np.array([0.5, 0.3, 0.2]), np.array([[9.0, 1, 0], [0, 100, 400]])
    left = replace(allocation).allocate(variances, masses, 1)[1]
    best = optimize.minimize(
        lambda logs: np.log(variances @ (masses**2 / special.softmax(logs))).sum(), np.zeros(3)
    )
    assert left.prod() == pytest.approx(np.exp(best.fun), rel=0.01)


def test_where_nothing_is_uncertain_it_leaves_the_runs_to_the_defensive_mixture(allocation):
    shares, left = replace(allocation).allocate(np.zeros((1, 2)), np.array([0.6, 0.4]), 9)
    assert (shares.tolist(), left.tolist()) == ([0, 0], [0])
