"""Kernel ridge regression that learns which directions matter."""

from typing import Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.utils.checks import Floats

_NUGGETS = (1e-6, 1e-4, 3e-3, 3e-2, 0.3)
_LENGTHS = (0.7, 2.0)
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
            dual = _solve(_matern(distances), nugget * noise, y)
            pulls = np.exp(-distances) * dual
            gradients = (pulls @ X - pulls.sum(axis=1)[:, None] * X) @ metric @ metric.T
            strengths, directions = np.linalg.eigh(gradients.T @ gradients)
            metric = directions * (strengths.clip(min=0) / max(strengths[-1], 1e-300) + 1e-6) ** 0.3
            metric = metric[:, -_MOST_DIRECTIONS:]
            metric /= _spread(X @ metric)
        length, nugget = _tune(X @ metric, y, noise)
        self.metric_ = metric / length
        self.centres_ = X @ self.metric_
        self.dual_ = _solve(_matern(_distances(self.centres_, self.centres_)), nugget * noise, y)
        return self

    def predict(self, X: Floats) -> Floats:
        # Blocks that stay in the processor's cache are several times faster than one large one.
        blocks = np.array_split(X @ self.metric_, max(len(X) // 64, 1))
        return self.intercept_ + np.concatenate(
            [_matern(_distances(block, self.centres_)) @ self.dual_ for block in blocks]
        )


def _spread(X: Floats) -> float:
    return float(np.sqrt(2 * X.var(axis=0).sum())) or 1.0


def _distances(A: Floats, B: Floats) -> Floats:
    squares = A @ (-2 * B.T)
    squares += (A**2).sum(axis=1)[:, None]
    squares += (B**2).sum(axis=1)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _matern(distances: Floats) -> Floats:
    return np.exp(-distances) * (1 + distances)


def _solve(kernel: Floats, noise: Floats, y: Floats) -> Floats:
    kernel[np.diag_indices_from(kernel)] += noise
    return linalg.cho_solve(linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False), y)


def _tune(X: Floats, y: Floats, noise: Floats) -> tuple[float, float]:
    """The length scale and nugget with the least leave-one-out error on some of the runs."""
    rows = np.linspace(0, len(y) - 1, min(len(y), _TUNING_RUNS)).astype(int)
    distances, scale = _distances(X[rows], X[rows]), noise[rows] ** -0.5
    errors = {}
    for length in _LENGTHS:
        strengths, modes = np.linalg.eigh(_matern(distances / length) * np.outer(scale, scale))
        for nugget in _NUGGETS:
            inverse = modes / (strengths.clip(min=0) + nugget)
            misses = inverse @ (modes.T @ (scale * y[rows])) / (inverse * modes).sum(axis=1)
            errors[length, nugget] = np.abs(misses).mean()
    return min(errors, key=errors.__getitem__)
