"""The one protocol for a surrogate's uncertainty, against scikit-learn's Gaussian process."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess


@pytest.mark.parametrize("weights", [np.ones(20), np.linspace(0.2, 5, 20)], ids=["equal", "by run"])
def test_mean_deviation_covariance_and_noise(weights):
    rng = np.random.default_rng(0)
    X, y, new = rng.standard_normal((20, 2)), rng.standard_normal(20), rng.standard_normal((6, 2))
    ours = GaussianProcess(fixed_noise=0.1).fit(X, y, weights)
    kernel = ConstantKernel(1.0) + 0.9 * Matern(ours.lengths_, nu=1.5)
    theirs = GaussianProcessRegressor(kernel, alpha=0.1 / weights, optimizer=None)
    mean, covariance = theirs.fit(X, y - y.mean()).predict(new, return_cov=True)
    np.testing.assert_allclose(ours.predict(new), y.mean() + mean, atol=1e-6)
    np.testing.assert_allclose(ours.covariance(new), covariance + 0.1 * np.eye(6), atol=1e-6)
    np.testing.assert_allclose(ours.deviation(new) ** 2, covariance.diagonal() + 0.1, atol=1e-6)
    np.testing.assert_allclose(ours.noise_, 0.1 / weights, rtol=1e-6)
