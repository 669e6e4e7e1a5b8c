import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from surrogate_is.surrogates.hinges import HingeModel
from surrogate_is.surrogates.kernel import AdaptiveKernelRidge
from surrogate_is.surrogates.network import Network, _with_ones
from surrogate_is.surrogates.ridge import LeaveOneOutRidge
from surrogate_is.surrogates.spline import AdditiveSpline


@pytest.mark.parametrize(
    ("regressor", "function"),
    [
        (LeaveOneOutRidge(), lambda x: x[:, 0] - 2 * x[:, 3] + 1),
        (AdditiveSpline(12), lambda x: np.abs(x[:, 0]) + np.sin(x[:, 1])),
        (AdaptiveKernelRidge(), lambda x: np.sin(x[:, 0] + x[:, 1])),
        (HingeModel(random_state=0), lambda x: x[:, 0] * np.maximum(x[:, 1] - 0.3, 0) + x[:, 2]),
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


def test_hinges_find_a_rare_step():
    x = np.random.default_rng(2).normal(size=(300, 3)) * 1.5
    model = HingeModel(random_state=0).fit(x, x[:, 0] + 5 * (x[:, 2] > 2.7))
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
