"""The error model, on errors whose law is known."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.linear_model import LinearRegression

from surrogate_is.samples.control_variate import MIDDLE, QUANTILE_SCORES
from surrogate_is.surrogates.error_model import ErrorModel
from tests.support.training import selected

# A window of 200 runs, tapered, gives a mean absolute error to 6.5%. This is over four times that.
RELATIVE = 0.3


def model_of(loss, n=3000):
    x = np.random.default_rng(0).standard_normal((n, 1))
    return ErrorModel.of(selected(x, loss(x[:, 0]), LinearRegression()))


def deviations_at(errors, *points):
    points = np.array(points)[:, None]
    return errors.deviations(points, errors.selection.surrogate.latents(points))


def noise(n):
    return np.random.default_rng(1).standard_normal(n)


def test_the_deviation_follows_noise_that_grows_with_the_loss():
    errors = model_of(lambda x: 10 * x + np.exp(x) * noise(len(x)))
    assert deviations_at(errors, -1.0, 0.0, 1.0) == pytest.approx(np.exp([-1, 0, 1]), rel=RELATIVE)


def test_predictive_intervals_hold_new_runs_as_often_as_they_say():
    errors = model_of(lambda x: x + noise(len(x)))
    x, fresh = np.random.default_rng(2).standard_normal((2, 20_000))
    latents = errors.selection.surrogate.latents(x[:, None])
    quantiles = errors.quantiles(latents, errors.deviations(x[:, None], latents))
    # A distribution function from 3,000 runs is good to 0.01.
    below = ((x + fresh)[:, None] < quantiles).mean(axis=0)
    np.testing.assert_allclose(below, special.ndtr(QUANTILE_SCORES), atol=0.045)


def test_heavy_tailed_errors_get_their_own_quantiles():
    tails = np.random.default_rng(3).permutation(stats.t.ppf((np.arange(3000) + 0.5) / 3000, 3))
    errors = model_of(lambda x: 10 * x + tails)
    at = np.searchsorted(QUANTILE_SCORES, 2.5)
    expected = stats.t.ppf(special.ndtr(2.5), 3) / (np.sqrt(np.pi / 2) * np.abs(tails).mean())
    assert expected > 1.5 * 2.5
    assert errors.standard_quantiles[at] == pytest.approx(expected, rel=0.2)
    assert errors.standard_quantiles[MIDDLE] == 0


def test_without_noise_the_error_grows_with_the_distance_from_the_runs():
    x = np.linspace(-1, 1, 30)[np.random.default_rng(4).permutation(30), None]
    errors = ErrorModel.of(selected(x, np.sin(3 * x[:, 0]), slow=["process"]))
    inside, edge, far = deviations_at(errors, 0.02, 1.3, 2.5)
    assert 3 * inside < edge < far


def test_an_exact_surrogate_has_next_to_no_error():
    assert deviations_at(model_of(lambda x: 3 * x + 1, 100), 0.0, 3.0).max() < 1e-3


def test_predictions_near_a_cap_move_onto_it():
    errors = model_of(lambda x: np.minimum(x, 1.0), 300)
    assert errors.losses(np.array([1.05, -1.0])).tolist() == [1.0, -1.0]


def test_a_model_that_missed_the_largest_loss_may_not_predict_far_past_it():
    errors = model_of(lambda x: np.exp(x), 300)
    median, largest = np.quantile(errors.selection.losses, [0.5, 1])
    assert errors.losses(np.array([1e9])) == pytest.approx(largest + 30 * (largest - median))


def test_a_point_that_was_run_twice_attracts_no_prediction():
    x = np.append(np.linspace(-2, 2, 21), 1.0)[:, None]
    errors = ErrorModel.of(selected(x, np.exp(x[:, 0]), LinearRegression()))
    assert errors.losses(np.array([np.e + 0.05])) == np.e + 0.05
