"""Ridge regression that picks its own penalty."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.utils.checks import Floats

# As shares of the largest eigenvalue, from least squares to little more than the mean.
_PENALTIES = np.geomspace(1e-12, 10, 27)


class LeaveOneOutRidge(RegressorMixin, BaseEstimator):
    """What `RidgeCV` does, with all penalties tried in one product: several times faster here."""

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights = weights / weights.sum()
        centre, mean, scale = weights @ X, weights @ y, np.sqrt(weights)
        X, y = (X - centre) * scale[:, None], (y - mean) * scale
        wide = X.shape[1] > len(X)
        strengths, vectors = np.linalg.eigh(X @ X.T if wide else X.T @ X)
        kept = strengths > 1e-13 * strengths[-1]
        strengths, vectors = strengths[kept], vectors[:, kept]
        modes = vectors if wide else X @ vectors / np.sqrt(strengths)
        penalties = _PENALTIES * strengths.max(initial=0.0)
        shrinkage = strengths[:, None] / (strengths[:, None] + penalties)
        fitted = shrinkage * (modes.T @ y)[:, None]
        leverage = modes**2 @ shrinkage + weights[:, None]
        misses = (y[:, None] - modes @ fitted) / (1 - leverage).clip(min=1e-6)
        # A fit that all but interpolates leaves a ratio of two rounding errors.
        errors = np.where(leverage.mean(axis=0) < 0.99, (misses**2).sum(axis=0), np.inf)
        self.coef_ = X.T @ (modes @ (fitted[:, errors.argmin()] / strengths))
        self.intercept_ = mean - centre @ self.coef_
        return self

    def predict(self, X: Floats) -> Floats:
        return X @ self.coef_ + self.intercept_
