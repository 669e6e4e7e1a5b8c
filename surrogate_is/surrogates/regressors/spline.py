"""An additive model of piecewise-linear functions."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.ridge import LeaveOneOutRidge
from surrogate_is.utils.checks import Floats


class AdditiveSpline(RegressorMixin, BaseEstimator):
    """A sum of one linear spline per input, with a penalty on its bends.

    It predicts by table look-up, many times faster than `SplineTransformer` builds its basis.
    """

    def __init__(self, n_knots: int = 8) -> None:
        self.n_knots = n_knots

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        knots = spread_knots(X, self.n_knots)
        ridge = LeaveOneOutRidge()
        ridge.fit(_basis(X, knots).reshape(len(X), -1), y, sample_weight)
        far = np.full((len(knots), 1), 1e6)
        self.nodes_ = np.hstack([-far, knots, far])
        coefficients = ridge.coef_.reshape(len(knots), -1)
        self.heights_ = (_basis(self.nodes_.T, knots) * coefficients).sum(axis=2).T
        self.intercept_ = ridge.intercept_
        return self

    def predict(self, X: Floats) -> Floats:
        return self.intercept_ + sum(map(np.interp, X.T, self.nodes_, self.heights_))


def spread_knots(X: Floats, count: int) -> Floats:
    """Knots of shape (d, count), halfway between even spacing and quantiles.

    That gives the tails knots, and every knot runs near it.
    """
    low, high = np.quantile(X, [0.01, 0.99], axis=0)
    steps = np.linspace(0, 1, count + 2)[1:-1]
    return (np.quantile(X, steps, axis=0).T + low[:, None] + np.outer(high - low, steps)) / 2


def _basis(X: Floats, knots: Floats) -> Floats:
    # The straight part is magnified, so that the ridge penalty hardly touches it.
    return np.concatenate([5 * X[:, :, None], np.abs(X[:, :, None] - knots) / 2], axis=2)
