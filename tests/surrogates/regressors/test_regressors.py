import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from surrogate_is.surrogates.regressors.gated import GatedModel
from surrogate_is.surrogates.regressors.gaussian_process import GaussianProcess
from surrogate_is.surrogates.regressors.kernel_ridge import AdaptiveKernelRidge
from surrogate_is.surrogates.regressors.mars import MARS
from surrogate_is.surrogates.regressors.network import Network, _with_ones
from surrogate_is.surrogates.regressors.ridge import LeaveOneOutRidge
from surrogate_is.surrogates.regressors.spline import AdditiveSpline
from tests.helpers import (
    reach,
)


@pytest.mark.parametrize(
    ("regressor", "function"),
    [
        (LeaveOneOutRidge(), lambda x: x[:, 0] - 2 * x[:, 3] + 1),
        (AdditiveSpline(12), lambda x: np.abs(x[:, 0]) + np.sin(x[:, 1])),
        (AdaptiveKernelRidge(), lambda x: np.sin(x[:, 0] + x[:, 1])),
        (MARS(random_state=0), lambda x: x[:, 0] * np.maximum(x[:, 1] - 0.3, 0) + x[:, 2]),
        (Network(8, 0, random_state=0), lambda x: np.abs(x[:, 0] + x[:, 1]) + x[:, 2]),
        (Network(2, 6, random_state=0), lambda x: x[:, :3].max(axis=1)),
    ],
)
def test_each_regressor_learns_the_shape_that_it_is_for(regressor, function):
    train, test = np.random.default_rng(0).normal(size=(2, 400, 4))
    assert clone(regressor).fit(train, function(train)).score(test, function(test)) > 0.99


def test_ridge_is_weighted_least_squares_when_the_signal_is_strong():
    rng = np.random.default_rng(1)
    x, weights = rng.normal(size=(200, 3)), rng.random(200)
    y = x @ [1, 2, 3] + 1e-3 * rng.normal(size=200)
    expected = LinearRegression().fit(x, y, weights).coef_
    np.testing.assert_allclose(LeaveOneOutRidge().fit(x, y, weights).coef_, expected, atol=1e-4)


def test_mars_finds_a_rare_step():
    x = np.random.default_rng(2).normal(size=(300, 3)) * 1.5
    model = MARS(random_state=0).fit(x, x[:, 0] + 5 * (x[:, 2] > 2.7))
    (step,) = [factor for term in model.terms_ for factor in term if factor.kind != "line"]
    assert (step.kind, step.column) == ("step", 2)
    assert abs(step.knot - 2.7) < step.width / 2


@pytest.mark.parametrize("pieces", [0, 3])
def test_network_jacobian_matches_differences(pieces):
    network, x = Network(4, pieces, random_state=0), np.random.default_rng(3).normal(size=(9, 2))
    weights, x = network._initial_weights(2)[0], _with_ones(x)
    differences = [
        network._forward(x, weights + step).output - network._forward(x, weights - step).output
        for step in 5e-3 * np.eye(len(weights))
    ]
    jacobian = network._jacobian(x, weights, np.ones(9, np.float32))
    np.testing.assert_allclose(jacobian, np.array(differences) / 1e-2, atol=2e-3)


def test_a_gaussian_process_finds_the_inputs_that_matter_and_knows_its_errors():
    rng, spreads = np.random.default_rng(0), []
    for X in rng.normal(size=(8, 1100, 5)):
        y = np.sin(2 * X[:, 0]) * X[:, 1] + 0.1 * rng.normal(size=len(X))
        process = GaussianProcess().fit(X[:100], y[:100])
        assert process.lengths_[:2].max() < process.lengths_[2:].min()
        spreads.append(np.std((process.predict(X[100:]) - y[100:]) / process.deviation(X[100:])))
    # A deviation from 100 runs is good to 7%, and to 10% with fitted lengths. Fitting them also
    # makes it about 7% too small.
    assert abs(np.log(spreads).mean()) < 0.07 + reach() * 0.1 / np.sqrt(8)
    assert np.sqrt(process.covariance(X[-5:]).diagonal()) == pytest.approx(
        process.deviation(X[-5:])
    )


def test_a_gaussian_process_leaves_each_run_out_exactly():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    process = GaussianProcess(fixed_noise=0.1).fit(X, y)
    kernel = process.kernel_(X) + 0.1 * np.eye(30)
    direct = y.mean() + kernel[0, 1:] @ np.linalg.solve(kernel[1:, 1:], y[1:] - y.mean())
    assert process.held_out_[0] == pytest.approx(direct)


def test_a_gate_keeps_a_step_sharp():
    X = np.random.default_rng(2).random((400, 3))
    y = np.exp(X.sum(axis=1)) * (X[:, 0] < 0.6)
    model = GatedModel(DecisionTreeClassifier(random_state=0)).fit(X, y)
    assert model.predict(np.array([[0.58, 1, 1], [0.62, 1, 1]])) == pytest.approx([np.exp(2.58), 0])
