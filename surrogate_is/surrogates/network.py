"""A small neural network, trained by Levenberg-Marquardt."""

from typing import Self

import numpy as np
from scipy import linalg
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.checks import Floats

_STEPS_BETWEEN_PENALTY_UPDATES = 6


class Network(RegressorMixin, BaseEstimator):
    """Two hidden layers of smooth hinges, with every layer also wired to the output.

    On a few hundred runs, second-order steps fit kinks and maxima far more closely than
    `MLPRegressor` does in the same time. Each input and layer has its own weight penalty, set from
    the data by MacKay's evidence rule, so noise and idle inputs need no tuning.
    """

    def __init__(
        self, first: int = 16, second: int = 6, steps: int = 48, random_state: int | None = None
    ) -> None:
        self.first = first
        self.second = second
        self.steps = steps
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        X, y = X.astype(np.float32), y.astype(np.float32)
        scale = np.ones_like(y) if sample_weight is None else np.sqrt(sample_weight, dtype=y.dtype)
        weights, groups = self._initial_weights(X.shape[1])
        penalty, damping = np.full(len(weights), 0.02), 1.0

        def misses_of(trial: Floats) -> Floats:
            return scale * (y - self._forward(X, trial)[0])

        misses = misses_of(weights)
        for step in range(1, self.steps + 1):
            jacobian = self._jacobian(X, weights, scale)
            curvature = (jacobian.T @ jacobian).astype(float)
            # Below this, single-precision rounding could make the curvature indefinite.
            least = 1e-6 * curvature.diagonal() + 1e-8
            if step % _STEPS_BETWEEN_PENALTY_UPDATES == 0:
                penalty = _evidence_penalty(curvature, penalty, least, weights, groups, misses)
            descent = jacobian.T @ misses - penalty * weights
            cost = misses @ misses + penalty @ weights**2
            for _ in range(8):
                root, failed = _cholesky(curvature, penalty + damping + least)
                if not failed:
                    trial = weights + linalg.lapack.dpotrs(root, descent, lower=True)[0]
                    trial_misses = misses_of(trial)
                    if trial_misses @ trial_misses + penalty @ trial**2 < cost:
                        weights, misses, damping = trial, trial_misses, damping / 2
                        break
                damping = 4 * damping + 1e-6
            else:
                break
        self.weights_ = weights
        return self

    def predict(self, X: Floats) -> Floats:
        blocks = np.array_split(X.astype(np.float32), max(len(X) // 2048, 1))
        return np.concatenate([self._forward(block, self.weights_)[0] for block in blocks])

    def _initial_weights(self, d: int) -> tuple[Floats, np.ndarray]:
        """Random weights as one vector, and the penalty group of each."""
        rng, first, second = np.random.default_rng(self.random_state), self.first, self.second
        weights = [
            rng.normal(0, d**-0.5, d * first),
            rng.normal(0, 1.0, first),
            rng.normal(0, first**-0.5, (first + 1) * second),
            rng.normal(0, 0.05, d + first + second + 1),
        ]
        sizes = [first] * (d + 1) + [first * second, second, d, first, second, 1]
        return np.concatenate(weights), np.repeat(np.arange(len(sizes)), sizes)

    def _layers(self, d: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The two hidden layers and the output layer, each with its bias last."""
        weights = weights.astype(np.float32)
        middle = (d + 1) * self.first
        end = middle + (self.first + 1) * self.second
        return (
            weights[:middle].reshape(d + 1, self.first),
            weights[middle:end].reshape(self.first + 1, self.second),
            weights[end:],
        )

    def _forward(self, X: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The output, and the values of both hidden layers."""
        d = X.shape[1]
        lower, upper, output = self._layers(d, weights)
        first = _hinge(X @ lower[:-1] + lower[-1])
        second = _hinge(first @ upper[:-1] + upper[-1])
        split = d + self.first
        total = X @ output[:d] + first @ output[d:split] + second @ output[split:-1] + output[-1]
        return total, first, second

    def _jacobian(self, X: Floats, weights: Floats, scale: Floats) -> Floats:
        n, d = X.shape
        _, upper, output = self._layers(d, weights)
        _, first, second = self._forward(X, weights)
        ones, scale, split = np.ones((n, 1), X.dtype), scale[:, None], d + self.first
        by_second = output[split:-1] * _hinge_slope(second)
        by_first = (output[d:split] + by_second @ upper[:-1].T) * _hinge_slope(first)
        return np.hstack(
            [
                np.einsum("ni,nj->nij", np.hstack([X, ones]), scale * by_first).reshape(n, -1),
                np.einsum("ni,nj->nij", np.hstack([first, ones]), scale * by_second).reshape(n, -1),
                scale * np.hstack([X, first, second, ones]),
            ]
        )


def _hinge(x: Floats) -> Floats:
    """A smooth max(x, 0) that needs no exponential."""
    return (x + np.sqrt(x * x + 1)) / 2


def _hinge_slope(height: Floats) -> Floats:
    """The slope of `_hinge` where it has this height."""
    return height**2 / (height**2 + 0.25)


def _cholesky(curvature: Floats, diagonal: Floats) -> tuple[Floats, int]:
    matrix = curvature.copy()
    matrix[np.diag_indices_from(matrix)] += diagonal
    return linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)


def _evidence_penalty(
    curvature: Floats,
    penalty: Floats,
    least: Floats,
    weights: Floats,
    groups: np.ndarray,
    misses: Floats,
) -> Floats:
    """For each group, the noise variance over the variance of the weights that the data fix."""
    root, failed = _cholesky(curvature, penalty + least)
    if failed:
        return penalty
    inverse_root = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    fixed = (1 - (penalty + least) * (inverse_root**2).sum(axis=0)).clip(min=0)
    noise = misses @ misses / max(len(misses) - fixed.sum(), 1.0)
    wanted = noise * (np.bincount(groups, fixed) + 0.1) / (np.bincount(groups, weights**2) + 1e-3)
    return wanted[groups].clip(penalty / 10, penalty * 10)
