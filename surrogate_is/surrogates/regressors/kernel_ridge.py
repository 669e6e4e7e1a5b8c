"""Kernel ridge regression that learns which directions matter."""

from typing import Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.kernels import BLOCK, matern32, squared_distances
from surrogate_is.utils.arrays import TINY, by_blocks
from surrogate_is.utils.checks import Floats

# The grid that leave-one-out searches, from near interpolation to heavy smoothing.
_NUGGETS = (1e-6, 1e-4, 3e-3, 3e-2, 0.3)
_LENGTHS = (0.7, 2.0)
# Limits on the time of that search, and of a prediction.
_TUNING_RUNS = 250
_MOST_DIRECTIONS = 64


class AdaptiveKernelRidge(RegressorMixin, BaseEstimator):
    """Matern 3/2 kernel ridge regression in a learnt metric.

    Each pass stretches the space along the mean outer product of the last fit's gradients, so
    inputs and directions that the loss ignores fade out. That costs one fit a pass, where the
    marginal likelihood of a Gaussian process needs dozens.
    """

    def __init__(self, passes: int = 2) -> None:
        self.passes = passes

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        noise = np.ones(len(y)) if sample_weight is None else 1 / sample_weight
        self.intercept_ = y.mean()
        y = y - self.intercept_
        metric, nugget = np.eye(X.shape[1]) / _spread(X), 1e-2
        for _ in range(self.passes):
            distances = _distances(X @ metric, X @ metric)
            pulls = np.exp(-distances)
            pulls *= _solve(matern32(distances), nugget * noise, y)
            gradients = (pulls @ X - pulls.sum(axis=1)[:, None] * X) @ metric @ metric.T
            strengths, directions = np.linalg.eigh(gradients.T @ gradients)
            metric = directions * (strengths.clip(min=0) / max(strengths[-1], TINY) + 1e-6) ** 0.3
            metric = metric[:, -_MOST_DIRECTIONS:]
            metric /= _spread(X @ metric)
        length, nugget = _tune(X @ metric, y, noise)
        self.metric_ = metric / length
        self.centres_ = X @ self.metric_
        self.dual_ = _solve(matern32(_distances(self.centres_, self.centres_)), nugget * noise, y)
        return self

    def predict(self, X: Floats) -> Floats:
        return self.intercept_ + by_blocks(
            lambda block: matern32(_distances(block, self.centres_)) @ self.dual_,
            X @ self.metric_,
            size=4 * BLOCK // len(self.centres_),
        )


def _spread(X: Floats) -> float:
    return float(np.sqrt(2 * X.var(axis=0).sum())) or 1.0


def _distances(A: Floats, B: Floats) -> Floats:
    squares = squared_distances(A, B)
    return np.sqrt(squares, out=squares)


def _solve(kernel: Floats, noise: Floats, y: Floats) -> Floats:
    kernel[np.diag_indices_from(kernel)] += noise
    return linalg.cho_solve(linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False), y)


def _tune(X: Floats, y: Floats, noise: Floats) -> tuple[float, float]:
    """The length scale and nugget with the least leave-one-out error on some of the runs."""
    rows = np.linspace(0, len(y) - 1, min(len(y), _TUNING_RUNS)).astype(int)
    distances, scale = _distances(X[rows], X[rows]), noise[rows] ** -0.5
    errors = {}
    for length in _LENGTHS:
        strengths, modes = np.linalg.eigh(matern32(distances / length) * np.outer(scale, scale))
        for nugget in _NUGGETS:
            inverse = modes / (strengths.clip(min=0) + nugget)
            misses = inverse @ (modes.T @ (scale * y[rows])) / (inverse * modes).sum(axis=1)
            errors[length, nugget] = np.abs(misses).mean()
    return min(errors, key=errors.__getitem__)
