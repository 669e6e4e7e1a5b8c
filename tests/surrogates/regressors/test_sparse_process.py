"""The sparse process, against least squares that is told which inputs matter."""

import numpy as np
import pytest
from scipy import stats

from surrogate_is.surrogates.regressors.sparse_process import SparseProcess
from tests.helpers import FALSE_ALARM

NOISE = 0.1


def few_of_many(x):
    return 3 * x[:, 17] - 2 * x[:, 140] + x[:, 66] + x[:, 5] ** 2


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 200))
    model = SparseProcess().fit(X, few_of_many(X) + NOISE * rng.standard_normal(100))
    return model, rng.standard_normal((500, 200))


def test_a_few_inputs_among_twice_as_many_as_runs_are_found(fitted):
    model, new = fitted
    assert set(np.argsort(-model.relevances_)[:4]) == {5, 17, 66, 140}
    # Not knowing which 5 of 400 terms matter costs a factor of 2 log 400 (Donoho and Johnstone).
    oracle = NOISE**2 * stats.chi2.isf(FALSE_ALARM, 5) / 100
    assert np.mean((model.predict(new) - few_of_many(new)) ** 2) < 2 * np.log(400) * oracle


def test_prediction_deviation_and_covariance_are_of_one_process(fitted):
    model, new = fitted
    X, new = model.known_, new[:7]
    np.testing.assert_allclose(model.covariance(new).diagonal(), model.deviation(new) ** 2, 1e-5)
    # At its own runs, a process misses by the noise times the dual coefficients.
    y = model.predict(X) + model.noise_ * model.dual_ / model.scale_
    left_out = y - model.held_out_deviations_**2 * model.dual_ / model.scale_
    np.testing.assert_allclose(left_out, model.held_out_, atol=1e-3)


@pytest.mark.parametrize("y", [np.zeros(30), np.arange(30.0) == 4], ids=["constant", "one flag"])
def test_degenerate_runs_give_finite_predictions(y):
    X = np.random.default_rng(0).standard_normal((30, 20))
    X[:, 3], X[1] = 0.0, X[0]
    model = SparseProcess().fit(X, y.astype(float))
    assert np.isfinite([model.predict(2 * X), model.deviation(2 * X)]).all()
