"""A smooth loss that drops to a floor, as past a barrier or a limit."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from surrogate_is.surrogates.regressors.ridge import LeaveOneOutRidge
from surrogate_is.utils.checks import Floats

# Beyond this many inputs, a quadratic has more terms than a small study has runs.
_MOST_QUADRATIC_INPUTS = 12


class GatedModel(RegressorMixin, BaseEstimator):
    """A classifier says whether the loss is at its floor, and a polynomial how high it is if not.

    A single regressor smears the step, and so is most wrong where the loss is largest.
    """

    def __init__(self, gate: Any) -> None:
        self.gate = gate

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        self.floor_ = y.min()
        is_open = y > self.floor_
        if is_open.sum() < 2:
            self.gate_ = None
            return self
        self.gate_ = clone(self.gate).fit(X, is_open)
        X, heights = X[is_open], y[is_open] - self.floor_
        weights = None if sample_weight is None else sample_weight[is_open]

        def fitted(targets: Floats) -> Any:
            terms = PolynomialFeatures(1 + (X.shape[1] <= _MOST_QUADRATIC_INPUTS))
            model = make_pipeline(terms, LeaveOneOutRidge())
            return model.fit(X, targets, leaveoneoutridge__sample_weight=weights)

        plain, logarithmic = fitted(heights), fitted(np.log(heights))
        misses = plain.predict(X) - heights, np.exp(logarithmic.predict(X)) - heights
        self.is_logarithmic_ = np.abs(misses[1]).mean() < np.abs(misses[0]).mean()
        self.height_ = logarithmic if self.is_logarithmic_ else plain
        return self

    def predict(self, X: Floats) -> Floats:
        if self.gate_ is None:
            return np.full(len(X), self.floor_)
        heights = self.height_.predict(X)
        heights = np.exp(heights) if self.is_logarithmic_ else heights.clip(min=0)
        return self.floor_ + np.where(self.gate_.predict(X), heights, 0.0)
